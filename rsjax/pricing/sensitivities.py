"""Greeks and their errors, by any method."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax import Array

from rsjax._core.checks import AccuracyWarning, Numbers, is_traced, show
from rsjax.contracts import Contract
from rsjax.execution.executor import derivatives, on_device
from rsjax.greeks.errors import significance_warning
from rsjax.greeks.table import GREEKS, PARAMETERS, By, Greeks
from rsjax.methods.base import Method
from rsjax.models import Model
from rsjax.pricing.prices import set_up, within_tolerance

Names = str | Iterable[str] | None


class ByName(NamedTuple):
    """The price and some of its Greeks."""

    found: dict[str, Any]
    error: dict[str, Any]
    error_ratio: Array | None
    method: Method


def greeks(
    model: Model,
    contract: Contract,
    spot: Numbers,
    method: Method | None = None,
    *,
    only: Names = None,
) -> Greeks:
    """The price and its sensitivities, for any contract and method.

    With `only=("delta", "vega")`, just those are worked out, and the other fields are None.
    An `AccuracyWarning` names any Greek that is not statistically significant. Under a JAX
    transformation nothing can warn, so use `estimate_greeks` there.

    >>> found = rs.greeks(rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1.0), 100.0)
    >>> print(f"{found.price:.4f} {found.gamma:.4f} {found.theta:.4f}")
    7.9656 0.0198 -3.9695
    """
    found, error, excess, chosen = by_name(model, contract, spot, method, only)
    if not is_traced(found) and (message := significance_warning(found, error, spot)):
        warnings.warn(f"{message}; `estimate_greeks` gives each", AccuracyWarning, stacklevel=2)
    return on_device(within_tolerance(_as_greeks(found), excess, chosen))


def estimate_greeks(
    model: Model,
    contract: Contract,
    spot: Numbers,
    method: Method | None = None,
    *,
    only: Names = None,
) -> tuple[Greeks, Greeks]:
    """The Greeks, and the error of each, which the caller is left to judge.

    By Monte Carlo the errors are standard errors from the same paths, with any bias counted in.

    >>> found, error = rs.estimate_greeks(rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1), 100)
    >>> print(f"{found.delta:.4f}", error.delta < 1e-6)
    0.5398 True
    """
    found, error, *_ = by_name(model, contract, spot, method, only)
    return on_device((_as_greeks(found), _as_greeks(error)))


def by_name(
    model: Model, contract: Contract, spot: Numbers, method: Method | None, only: Names
) -> ByName:
    """Those Greeks of the table that are named, or all that `Greeks` holds. They may be NumPy's."""
    wanted = named(only, Greeks._fields)
    method, checked, spot = set_up(model, contract, spot, method)
    *parts, error_ratio, _ = derivatives(method, checked, contract, spot, tuple(wanted.values()))
    found, error = ({name: x[by] for name, by in ({"price": ()} | wanted).items()} for x in parts)
    if "parameters" in wanted and isinstance(model.regime, int):  # An index has no derivative.
        for part in (found, error):
            part["parameters"] = part["parameters"]._with(regime=model.regime)
    return ByName(found, error, error_ratio, method)


def named(only: Names, default: Iterable[str]) -> dict[str, By]:
    """The Greeks that an argument `only` asks for."""
    table = GREEKS | {"parameters": PARAMETERS}
    names = default if only is None else [only] if isinstance(only, str) else only
    names = list(names) if isinstance(names, Iterable) else [names]
    if any(name not in ("price", *table) for name in names):
        raise ValueError(f"only must name some of {', '.join(table)}, got {show(only)}")
    return {name: by for name, by in table.items() if name in names}


def _as_greeks(found: dict[str, Any]) -> Greeks:
    return Greeks._make(map(found.get, Greeks._fields))
