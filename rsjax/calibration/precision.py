"""Calibration where JAX works in single precision: it searches in that, and polishes in double."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from rsjax.calibration.results.result import Calibration

Function = TypeVar("Function", bound=Callable[..., Any])


def in_double_precision(fit: Function) -> Function:
    """For a function that takes the options of `calibrate`, and may give fits."""

    @functools.wraps(fit)
    def call(*given: Any, **options: Any) -> Any:
        if jax.config.values["jax_enable_x64"]:
            return fit(*given, **options)
        with jax.enable_x64(True):
            result = fit(*given, **{"single_precision": True} | options)
        for own in getattr(result, "fits", {"": result}).values():
            _to_host(own)
        return result

    return call  # type: ignore[return-value]


def _to_host(fit: Any) -> None:
    """JAX rounds NumPy's numbers as it reads them, but not its own."""
    if isinstance(fit, Calibration):
        object.__setattr__(fit, "model", jax.device_get(fit.model))
        _to_host(fit.without_leverage)
