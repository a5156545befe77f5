"""The one model of which every other is a case."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, is_traced, number, show, switching, warn_if_percent, whole
from rsjax._core.pytree import Count, Node
from rsjax.models.curves import Curves
from rsjax.models.diffusion import Diffusion
from rsjax.models.diffusion_sum import as_diffusion
from rsjax.models.dividends import CashDividends
from rsjax.models.jumps import JumpLaw
from rsjax.models.leverage import Leverage
from rsjax.models.part import parameter
from rsjax.models.processes import Process, as_process
from rsjax.models.table import model_html, model_table

if TYPE_CHECKING:
    import pandas as pd

# The fields that run along the calendar, not the regimes.
DATED = {"curves": Curves, "leverage": Leverage, "cash_dividends": CashDividends}


class Model(Node):
    """A market whose parameters switch with a continuous-time Markov chain.

    Args:
        diffusion: `BlackScholes`, `Heston`, `RoughHeston` or a `Diffusion` of your own. A list of
            them is their independent sum.
        generator: the chain's switching rates per year. Without it there is one regime.
        regime: today's, as an index from 0 or as probabilities.
        jumps: `MertonJumps`, `KouJumps`, a `Levy` law such as `VarianceGamma`, or none.
        rate: the short rate: a number, one per regime, `HullWhite` or `CIR`.
        dividend: a yield, or one per regime.
        switch_jumps: the log price moves by `[i][j]` when the regime goes from i to j.
        curves: market discount factors and forwards, which the model is shifted to match.
        leverage: a `Leverage`, whose square multiplies the variance and all jump and switch rates.
        cash_dividends: `CashDividends`. The rest of the model then describes the price less their
            present value.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]], rate=0.03)
    >>> print(model.regimes, model.probabilities)
    2 [1. 0.]
    """

    diffusion: Diffusion
    generator: Array = parameter(0.0, 100.0, unit=0.1, starts=(0.2, 20.0))
    regime: int | Array = parameter(0.0, 1.0, unit=0.5)
    jumps: JumpLaw | None  # type: ignore[misc]
    rate: Array | Process = parameter(fitted=False)
    dividend: Array = parameter(fitted=False)
    switch_jumps: Array | None = parameter(-1.0, 0.7, unit=0.1, starts=(-0.6, 0.4), power=1)
    curves: Curves | None  # type: ignore[misc]
    leverage: Leverage | None  # type: ignore[misc]
    cash_dividends: CashDividends | None  # type: ignore[misc]
    # The parallel shift that defines rho. No parameter can express it under a CIR rate.
    _rate_shift: Array | None = eqx.field(init=False)

    def __init__(
        self,
        diffusion: Diffusion | Sequence[Diffusion],
        *,
        generator: Numbers | None = None,
        regime: int | Numbers = 0,
        jumps: JumpLaw | None = None,
        rate: Numbers | Process = 0.0,
        dividend: Numbers = 0.0,
        switch_jumps: Numbers | None = None,
        curves: Curves | None = None,
        leverage: Leverage | None = None,
        cash_dividends: CashDividends | None = None,
    ) -> None:
        diffusion = as_diffusion(diffusion)
        _check_type("jumps", jumps, JumpLaw | None, "a law such as MertonJumps, or None")
        _check_type("curves", curves, Curves | None, "Curves or None")
        _check_type("leverage", leverage, Leverage | None, "a Leverage or None")
        _check_type("cash_dividends", cash_dividends, CashDividends | None, "CashDividends or None")
        self.diffusion, self.jumps, self.curves = diffusion, jumps, curves
        if cash_dividends is not None and leverage is not None and leverage.kind == "local":
            cash_dividends = cash_dividends._under_local_leverage()
        self.leverage, self.cash_dividends = leverage, cash_dividends
        self.generator = _generator([[0.0]] if generator is None else generator)
        regimes = len(self.generator)
        self.regime = _regime(regime, regimes)
        self.rate = rate if isinstance(rate, Process) else switching("rate", rate)
        self.dividend = switching("dividend", dividend)
        self.switch_jumps = None if switch_jumps is None else _switch_jumps(switch_jumps, regimes)
        warn_if_percent("rate", self.short_rate.initial_level(), 1, "a decimal: for 5%, write 0.05")
        meaning = "a yield: for 2.5%, write 0.025, and for an amount of cash, use cash_dividends"
        warn_if_percent("dividend", self.dividend, 0.5, meaning)
        self._rate_shift = None
        for name in ("diffusion", "jumps", "rate", "dividend"):
            _check_lengths(name, getattr(self, name), regimes)
        if leverage is not None:
            check_leverage(self, leverage.kind)

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return self.generator.shape[-1]

    @property
    def probabilities(self) -> Array:
        """Today's regime as probabilities, also where it was given as an index."""
        if isinstance(self.regime, int):
            return jnp.eye(self.regimes)[self.regime]
        return self.regime / self.regime.sum()

    @property
    def switching_rates(self) -> Array:
        """The generator with zeros on its diagonal, which no calculation reads."""
        return jnp.where(np.eye(self.regimes, dtype=bool), 0, self.generator)

    @property
    def short_rate(self) -> Process:
        """The rate as a process, also where it is a bare number."""
        return as_process(self.rate)

    @property
    def factors(self) -> tuple[str, ...]:
        """What is random besides the price and the regime: "variance", "rate", "intensity"."""
        random = {
            "variance": self.diffusion.has_state,
            "rate": isinstance(self.rate, Process) and self.rate.has_state,
            "intensity": self.jumps is not None and self.jumps.has_state,
        }
        return tuple(name for name, is_random in random.items() if is_random)

    @property
    def _features(self) -> tuple[str, ...]:
        """What a method must say that it `takes`, lest it price the model without."""
        leverage = () if self.leverage is None else (f"{self.leverage.kind} leverage",)
        return leverage if self.cash_dividends is None else (*leverage, "cash dividends")

    @property
    def _reads_spot(self) -> bool:
        """Whether the law of a return depends on the spot, cash dividends aside."""
        return "local leverage" in self._features or self.diffusion.reads_spot

    def _nearest_valid(self) -> Self:
        """The model within the limits that tie a part's parameters together."""
        jumps = None if self.jumps is None else self.jumps.nearest_valid()
        return self._with(diffusion=self.diffusion.nearest_valid(), jumps=jumps)

    def _clock(self, time: Array) -> Array:
        """How long the model without its leverage runs in `time`. Local leverage is refused."""
        return time if self.leverage is None else self.leverage._clock(time)

    def table(self) -> "pd.DataFrame":
        """A DataFrame with a row for each parameter: its shared value, or one for each regime."""
        return model_table(self)

    def _repr_html_(self) -> str | None:
        return model_html(self)


def check_leverage(model: Model, kind: str) -> None:
    """Refuse a model that cannot take leverage of this kind."""
    if isinstance(model.rate, Process) or model.rate.size > 1 or model.dividend.size > 1:
        raise ValueError(
            "leverage needs a rate and a dividend that are one number each, or the forwards "
            "would move with it, but this model's switch or are random"
        )
    if kind == "time":
        return
    if model.factors:
        fault = f"a random {' and '.join(model.factors)}"
    elif model.jumps is not None and model.jumps.compound_poisson() is None:
        fault = f"{type(model.jumps).__name__} jumps"
    else:
        return
    raise ValueError(
        "local leverage needs a BlackScholes diffusion, with MertonJumps, KouJumps or none, but "
        f"this model has {fault}: leverage in time alone applies to it"
    )


def _check_type(name: str, value: Any, kind: Any, words: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be {words}, got {show(value)}")


def _check_lengths(name: str, part: Any, regimes: int) -> None:
    if isinstance(part, Node):
        for field in dataclasses.fields(part):
            _check_lengths(f"{name}.{field.name}", getattr(part, field.name), regimes)
    elif getattr(part, "shape", ()) not in ((), (regimes,)):
        count = f"the generator has {regimes}" if regimes > 1 else "without a generator there is 1"
        raise ValueError(f"{name} must be one number or one per regime ({count}), got {show(part)}")


def _generator(value: Numbers) -> Array:
    generator = number("generator", value)
    if generator.ndim != 2 or generator.shape[0] != generator.shape[1] or not generator.size:
        raise ValueError(f"generator must be a square matrix, got {show(generator)}")
    if is_traced(generator):
        return generator
    matrix = np.asarray(generator)
    sums, rates = matrix.sum(axis=1), matrix - np.diag(np.diag(matrix))
    if matrix.min() >= 0 and np.allclose(sums, 1, atol=1e-2):
        raise ValueError(
            f"generator must have rows that sum to 0, but those of {show(matrix)} sum to 1, like a "
            "transition matrix P: for a period of dt years, the generator is about (P - I) / dt"
        )
    if rates.min() < 0:
        raise ValueError(
            f"generator must have rates of at least 0 off its diagonal, got {rates.min():g}"
        )
    # Rounded rates pass: the diagonal is recomputed wherever it is used.
    for row in np.flatnonzero(np.abs(sums) > 2e-3 * np.maximum(rates.sum(axis=1), 1)):
        raise ValueError(
            f"generator must have rows that sum to 0, but row {row}, {show(matrix[row])}, "
            f"sums to {sums[row]:g}"
        )
    return generator


def _regime(value: int | Numbers, regimes: int) -> int | Array:
    if is_traced(value) and jnp.asarray(value).ndim == 0:
        # An index out of range gives no probabilities, and so NaN prices.
        return jax.nn.one_hot(value, regimes, dtype=float)
    if isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0:
        index = whole("regime", value, at_least=0)
        if index >= regimes:
            raise ValueError(
                f"regime must be an index from 0 to {regimes - 1}, or probabilities, got {index}"
            )
        return Count(index)
    probabilities = number("regime", value, at_least=0)
    if probabilities.shape != (regimes,):
        raise ValueError(
            f"regime must be an index or one probability per regime ({regimes}), "
            f"got {show(probabilities)}"
        )
    if not is_traced(probabilities) and abs(np.asarray(probabilities).sum() - 1) > 2e-3:
        raise ValueError(f"regime probabilities must sum to 1, got {show(probabilities)}")
    return probabilities


def _switch_jumps(value: Numbers, regimes: int) -> Array:
    moves = number("switch_jumps", value)
    if moves.shape != (regimes, regimes):
        raise ValueError(
            f"switch_jumps must be {regimes} by {regimes}, like the generator, got {show(moves)}"
        )
    if not is_traced(moves) and np.abs(np.diag(np.asarray(moves))).max() > 2e-3:
        raise ValueError(
            f"switch_jumps must be 0 on its diagonal, where nothing switches, got {show(moves)}"
        )
    return moves
