"""Independent diffusions, whose variances add. Two of Heston's make the double Heston model."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import show
from rsjax._numerics import elementary as el
from rsjax.models.diffusion import USUAL_SPOT, Diffusion
from rsjax.models.equation import DiffusionStep, Place
from rsjax.models.exponent import Exponent
from rsjax.models.part import Factor
from rsjax.models.schemes import Draw

MOST_PARTS = 16


class Sum(Diffusion):
    """What `Model` makes of a list. It is indexed as the list was; `second` may be a sum itself."""

    first: Diffusion
    second: Diffusion

    @property
    def parts(self) -> tuple[Diffusion, ...]:
        return self.first.parts + self.second.parts

    def __getitem__(self, index: int) -> Diffusion:
        return self.parts[index]

    def __iter__(self) -> Iterator[Diffusion]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    def __repr__(self) -> str:
        return "[" + ",\n ".join(map(repr, self)) + "]"

    def square_root_factors(self) -> list[Factor] | None:
        first, second = self.first.square_root_factors(), self.second.square_root_factors()
        return None if first is None or second is None else first + second

    def why_not_affine(self) -> str | None:
        return self.first.why_not_affine() or self.second.why_not_affine()

    def exponent(self, z: Array, maturity: Array, *, envelope: bool = False) -> Exponent:
        first, second = (x.exponent(z, maturity, envelope=envelope) for x in self._both)
        return first.plus(second)

    def moment_limits(self, maturity: Array) -> tuple[Array, Array] | None:
        first, second = (x.moment_limits(maturity) for x in self._both)
        if first is None or second is None:
            return first or second
        return jnp.maximum(first[0], second[0]), jnp.minimum(first[1], second[1])

    @property
    def is_exact(self) -> bool:
        return self.first.is_exact and self.second.is_exact

    def at_nodes(self, count: int) -> Self:
        first, second = (x.at_nodes(count) for x in self._both)
        return super().at_nodes(count)._with(first=first, second=second)

    def least_decay(self, frequency: float, time: float) -> float:
        return sum(x.least_decay(frequency, time) for x in self._both)

    def average_variance(self, regime: Array, time: Array, spot: Array) -> Array:
        return jnp.add(*(x.average_variance(regime, time, spot) for x in self._both))

    def mean_variance(self, horizon: float, spot: float = USUAL_SPOT) -> Any:
        return sum(x.mean_variance(horizon, spot) for x in self._both)

    def initial_variance(self) -> Array:
        return self.first.initial_variance() + self.second.initial_variance()

    def shift_volatility(self, shift: Array) -> Self:
        """Each volatility moves in proportion, so that today's total moves by the `shift`."""
        variances = [x.initial_variance().mean() + el.precision().eps for x in self._both]
        first, second = (
            x.shift_volatility(shift * jnp.sqrt(variance / sum(variances)))
            for x, variance in zip(self._both, variances, strict=True)
        )
        return self._with(first=first, second=second)

    def why_no_paths(self) -> str | None:
        return self.first.why_no_paths() or self.second.why_no_paths()

    @property
    def reads_spot(self) -> bool:
        return self.first.reads_spot or self.second.reads_spot

    @property
    def noises(self) -> int:
        return self.first.noises + self.second.noises

    def first_state(self, regime: Array) -> Any:
        return [x.first_state(regime) for x in self._both]

    def step(
        self, state: Any, regime: Array, dt: Array, draws: Sequence[Draw], place: Place
    ) -> DiffusionStep:
        count = self.first.noises
        first = self.first.step(state[0], regime, dt, draws[:count], place)
        second = self.second.step(state[1], regime, dt, draws[count:], place)
        growth, undrawn, integral = map(jnp.add, first[1:4], second[1:4])
        skews = (x.skew * x.integrated_variance for x in (first, second) if x.skew is not None)
        skew = sum(skews) / (integral + el.precision().eps)
        return DiffusionStep([first.state, second.state], growth, undrawn, integral, skew)

    def variance_at(self, state: Any, regime: Array, place: Place) -> Array:
        pairs = zip(self._both, state, strict=True)
        return jnp.add(*(x.variance_at(own, regime, place) for x, own in pairs))

    def conditional_share(self) -> Array:
        return jnp.minimum(self.first.conditional_share(), self.second.conditional_share())

    def steps_per_year(self) -> Array:
        return jnp.maximum(self.first.steps_per_year(), self.second.steps_per_year())

    @property
    def _both(self) -> tuple[Diffusion, Diffusion]:
        return self.first, self.second


def as_diffusion(given: Any) -> Diffusion:
    parts = given if isinstance(given, list | tuple) else [given]
    if not parts or not all(isinstance(part, Diffusion) for part in parts):
        raise ValueError(
            "diffusion must be BlackScholes, Heston, RoughHeston, an instance of a subclass of "
            f"Diffusion, or a list of those, got {show(given)}"
        )
    if len(flat := [x for part in parts for x in part.parts]) > MOST_PARTS:
        raise ValueError(f"diffusion must be a sum of at most {MOST_PARTS}, got {len(flat)}")
    return functools.reduce(lambda rest, part: Sum(part, rest), reversed(flat))
