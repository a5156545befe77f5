"""What each trick on the compiler gains over its plain form. One that gains under a fifth goes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp

import rsjax as rs
from benchmarks import surface
from benchmarks.harness import Row, Timing, afresh, times
from rsjax._numerics import elementary as el
from rsjax.execution import compiling, hardware, kernels, threads
from rsjax.methods.monte_carlo import markets
from rsjax.models import schemes

TARGET = 1.2


def prices(model: rs.Model, maturities: int = 100, function: Any = rs.price) -> Callable[[], Any]:
    return partial(function, model, surface.calls(maturities), surface.SPOT)


def paths(contract: Any) -> Callable[[], Any]:
    return partial(rs.price, surface.heston, contract, surface.SPOT, rs.MonteCarlo(50_000, 32))


class Trick(NamedTuple):
    work: Callable[[], Any]
    off: Any
    """A patch that puts the plain form in its place."""
    is_first_call: bool = False
    before: Callable[[], Any] = lambda: None


def option(name: str, value: Any) -> Any:
    return mock.patch.dict(compiling.OPTIONS, {name: value})


def library(name: str, plain: Any = None) -> Any:
    return mock.patch.object(el, name, plain or getattr(jnp, name))


MERTON = replace(surface.two_regime_black_scholes, jumps=rs.MertonJumps([0.5, 2], -0.1, 0.1))
ASIAN_GREEKS = partial(
    rs.greeks,
    contract=rs.Asian(100, 1.0, dates=12),
    spot=surface.SPOT,
    only=("gamma", "vega", "rho"),
)
chain = cache(rs.synthetic_chain)
HESTON, SWITCHING = prices(surface.heston), prices(surface.two_regime_heston)
TRICKS = {
    "`keep`": Trick(SWITCHING, mock.patch.object(kernels._keep, "bind", lambda x: x)),
    "Vectors of 512 bits": Trick(SWITCHING, option("xla_cpu_prefer_vector_width", 256)),
    "LLVM's second level": Trick(SWITCHING, option("xla_backend_optimization_level", 3), True),
    "Fourier's plan as a first stage, for Greeks after a price": Trick(
        prices(surface.two_regime_heston, 20, rs.greeks),
        mock.patch.object(rs.Fourier, "batching", rs.Fourier.batching._replace(plan=None)),
        is_first_call=True,
        before=prices(surface.two_regime_heston, 20),
    ),
    "Starts of a fit on threads": Trick(
        lambda: rs.calibrate(chain(), "rs-merton").rmse_vol,
        mock.patch.object(hardware, "cores", lambda: 1),
    ),
    "Brief starts of a fit on streams": Trick(
        lambda: rs.calibrate(chain(), "heston").rmse_vol,
        mock.patch.object(threads, "_stream", None),
    ),
    "Monte Carlo's markets side by side": Trick(
        partial(jax.jit(ASIAN_GREEKS), MERTON),
        mock.patch.object(markets, "_shares_events", lambda *_: False),
    ),
    "The paths of Monte Carlo's Greeks on threads": Trick(
        partial(ASIAN_GREEKS, MERTON), mock.patch.object(hardware, "cores", lambda: 1)
    ),
    "`stack`": Trick(
        partial(ASIAN_GREEKS, MERTON),
        mock.patch.object(kernels, "stack", lambda x: jnp.stack(jnp.broadcast_arrays(*x))),
    ),
    "The paths' rough logarithm": Trick(
        paths(rs.European(100, 1.0)), mock.patch.object(schemes, "_pade_log", jnp.log)
    ),
    "`cis`": Trick(
        partial(rs.price, MERTON, surface.calls(4, 5000), surface.SPOT),
        library("cis", lambda x: jnp.exp(1j * x)),
    ),
    "Complex `exp` and `log1p`": Trick(
        HESTON, mock.patch.multiple(el, exp=jnp.exp, log1p=jnp.log1p)
    ),
    "Complex `expm1`": Trick(SWITCHING, library("expm1")),
    "Complex `sqrt`": Trick(HESTON, library("sqrt")),
    "Complex `reciprocal`": Trick(SWITCHING, library("reciprocal")),
}


def run() -> Iterator[Row]:
    for name, trick in TRICKS.items():
        ours, plain = (Timing(None, afresh("tricks", name, x)[0], 0.0) for x in ("on", "off"))
        note = "the first call" if trick.is_first_call else ""
        yield Row(name, ours, "without it", plain, TARGET, note=note)


if __name__ == "__main__":
    trick = TRICKS[sys.argv[1]]
    with trick.off if sys.argv[2] == "off" else nullcontext():
        trick.before()
        first, *rest = times(trick.work, budget=0 if trick.is_first_call else 2)
    # The host's noise only ever adds time.
    print(min(rest, default=first))
