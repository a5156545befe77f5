"""The space that a calibration searches: a family, its bounds, and starts within them."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from rsjax._core.checks import choice, number, one_number, show
from rsjax._core.pytree import Count
from rsjax.calibration.search.earlier import PRIOR, Earlier
from rsjax.calibration.search.families import MOST_REGIMES, NAMES, Family, name_of, template
from rsjax.calibration.search.regimes import calmest_first
from rsjax.calibration.search.settings import Settings
from rsjax.contracts import SAME_DATE
from rsjax.models import CashDividends, Curves, Levy, Model
from rsjax.models.dividends import all_escrowed
from rsjax.models.file import model_to_dict
from rsjax.models.model import check_leverage


@dataclass(frozen=True, eq=False)
class Space:
    """A point of the space holds asinh(value / unit) for each entry of the family."""

    name: str
    family: Family
    lower: np.ndarray
    upper: np.ndarray
    """The bounds on the parameters' values, which are equal where one is fixed."""
    origin: np.ndarray
    """The values of the starting model, or of the family's template."""
    has_start: bool
    cash_dividends: CashDividends | None = None
    """The starting model's, which serve a chain that has none."""
    leverage: str | None = None
    """The kind that was asked for, or else the starting model's."""
    earlier: Earlier | None = None
    prior: float = 0.0
    """What a refit adds to the penalty."""
    horizon: float = np.inf
    """The years over which the regimes' volatilities put them in order."""

    @classmethod
    def of(cls, model: str | Model, settings: Settings) -> "Space":
        name, example = _example(model, settings)
        family = Family.of(example, settings.fit_regime and example.regimes > 1)
        origin = family.vector(example)
        lower, upper = np.array([(x.lower, x.upper) for x in family.ranges]).T
        if isinstance(model, Model):  # The user's own model is plausible, whatever it holds.
            own = origin[: family.size]
            # Rates and variances, unlike a correlation or a jump's size, can always go further.
            upper = np.where(own > upper, own * np.where(upper >= 5, 2, 1), upper)
            lower = np.where(own < lower, np.minimum(own, own / 2), lower)
        paid, earlier = all_escrowed(example.cash_dividends), None
        if example.leverage is not None:
            earlier = Earlier(example)
        space = cls(name, family, lower, upper, origin, isinstance(model, Model), paid)
        return replace(space, earlier=earlier).constrained(settings, example)

    def constrained(self, settings: Settings, example: Model) -> "Space":
        """With the fixed values, the bounds and the leverage of these settings."""
        name, family, lower, upper = self.name, self.family, self.lower.copy(), self.upper.copy()
        _apply_bounds(name, family, settings.bounds, lower, upper)
        for key, value in settings.fix.items():
            places, values = _find(name, family, key), np.asarray(number(f"fix: {key}", value))
            if values.shape not in ((), places.shape):
                count = f" or {places.size}" if places.size > 1 else ""
                raise ValueError(f"fix: {key} must be one number{count}, got {show(values)}")
            lower[places] = upper[places] = values
        for place in np.flatnonzero(~np.isfinite(upper - lower)):
            field = family.parameters[place].field
            raise ValueError(
                f"{field} has no bounds to calibrate it within: declare it as "
                "rs.parameter(lower=..., upper=...), or give it in `bounds` or `fix`"
            )
        own_kind = None if example.leverage is None else example.leverage.kind
        if leverage := settings.leverage or own_kind:
            try:
                if family.is_simulated:
                    raise ValueError("it has no transform to fit one by")
                check_leverage(example, leverage)
            except ValueError as error:
                raise ValueError(f"{name} cannot take this leverage: {error}") from None
        space = replace(self, lower=lower, upper=upper, leverage=leverage)
        if settings.fix or settings.bounds:
            space._check_corners()
        # To keep a law's joint limits by moving one parameter might undo what the user has set.
        named = [p for key in (*settings.fix, *settings.bounds) for p in places_of(family, key)]
        if isinstance(example.jumps, Levy) and np.isin(named, family.where_part("jumps")).any():
            return replace(space, family=replace(family, projects=False))
        return space

    def after(self, earlier: Earlier) -> "Space":
        """That of a refit, whose origin `on_date` then moves."""
        assert earlier.point is not None
        prior = 0.0 if self.is_simple else PRIOR * earlier.error**2
        origin = self.values(earlier.point)
        return replace(self, origin=origin, has_start=True, earlier=earlier, prior=prior)

    def on_date(self, level: float, penalty: float) -> "Space":
        """With the origin at the centre of a refit's pull, for a market at this volatility."""
        if self.earlier is None or self.earlier.point is None:
            return self
        centre = self.earlier.centre(penalty + self.prior, self.usual(level))
        origin = np.append(
            self.family.units[: centre.size] * np.sinh(centre), self.origin[centre.size :]
        )
        return replace(self, origin=origin)

    def later(self, years: float) -> "Space":
        """With the starting model's cash dividends as they stand after so long."""
        if self.cash_dividends is None or not years:
            return self
        times, amounts = map(np.asarray, (self.cash_dividends.times, self.cash_dividends.amounts))
        due = times - years > SAME_DATE
        left = CashDividends(times[due] - years, amounts[due], "all") if due.any() else None
        return replace(self, cash_dividends=left)

    @property
    def is_refit(self) -> bool:
        return self.earlier is not None and self.earlier.point is not None

    @property
    def is_simple(self) -> bool:
        """Whether the quotes leave it one minimum, and nothing undetermined."""
        return self.name in ("black-scholes", "heston")

    @property
    def free(self) -> np.ndarray:
        return self.lower < self.upper

    @property
    def unknowns(self) -> int:
        """How many numbers the quotes must determine. Probabilities sum to one."""
        return int(self.free.sum()) - int(self.family.parameters[-1].field == "regime")

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, as points."""
        return self.point(self.lower), self.point(self.upper)

    @property
    def anchor(self) -> np.ndarray:
        """The point of the starting model's parameters, from which a penalty measures moves."""
        return self.point(self.origin[: self.family.size])

    def point(self, values: np.ndarray) -> np.ndarray:
        """The point of a vector of values, or of its parameters alone."""
        return np.arcsinh(values / self.family.units[: values.shape[-1]])

    def values(self, point: np.ndarray) -> np.ndarray:
        """The values at a point, which at a bound are that bound to the last bit."""
        values = self.family.units * np.sinh(point)
        today = self.family.where("regime")
        values[today] /= values[today].sum()
        if (law := self.family.where_part("jumps")).size:
            values[law] = self.family.vector(self.family.model(values))[law]
        parameters = values[: self.family.size]
        for bound in (self.lower, self.upper):
            reached = np.abs(self.point(parameters) - self.point(bound)) < 1e-9
            parameters[reached] = bound[reached]
        return values

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its coordinate, at a fixed sum of probabilities."""
        units, today = self.family.units, self.family.where("regime")
        jacobian = units * np.cosh(point)
        jacobian[today] /= (units * np.sinh(point))[today].sum()
        return jacobian[: self.family.size]

    def model(self, values: np.ndarray, curves: Curves | None = None) -> Model:
        model = self.family.model(values)
        today = np.asarray(model.regime)
        generator = model.generator - np.diag(model.generator.sum(axis=1))
        regime = Count(today.argmax()) if today.max() == 1 else today
        return jax.device_put(model._with(generator=generator, regime=regime, curves=curves))

    def calmest_first(self, values: np.ndarray) -> np.ndarray:
        return calmest_first(self.family.model(values), self.horizon)

    def relabelling(self, point: np.ndarray) -> np.ndarray | None:
        """The index that puts the calmest regime first, or None if the bounds forbid that.

        A refit keeps its labels.
        """
        if self.is_refit:
            return np.arange(point.size)
        values = self.values(point)
        index = self.family.relabelling(self.calmest_first(values))
        moved = values[index][: self.family.size]
        return index if np.all((moved >= self.lower) & (moved <= self.upper)) else None

    def warm_starts(self) -> list[np.ndarray]:
        """The starting model, and the same in each other regime: the market may have switched."""
        if not self.has_start:
            return []
        point = self.earlier and self.earlier.point
        own = self.origin if point is None else self.values(point)
        today, starts = self.family.where("regime"), [own]
        if own[today].max() == 1:
            for certain in np.eye(today.size)[own[today] == 0]:
                starts.append(own.copy())
                starts[-1][today] = certain
        return [self._inside(values) for values in starts]

    def usual(self, level: float) -> np.ndarray:
        """The points between which parameters usually lie, in a market at this volatility."""
        ends = np.array([np.multiply(r.starts, level**r.power) for r in self.family.ranges]).T
        low, high = np.clip(ends, self.lower, self.upper)
        # Where the user's bounds lie apart from the usual starts, they take their place.
        return self.point(np.where(low == high, [self.lower, self.upper], [low, high]))

    def random_starts(self, count: int, level: float, seed: int) -> list[np.ndarray]:
        """A Latin hypercube in the `usual` ranges, with each regime in turn as today's."""
        family, random, (low, high) = self.family, np.random.default_rng(seed), self.usual(level)
        strata = random.permuted(np.tile(np.arange(count), (family.size, 1)), axis=1).T
        points = low + (high - low) * (strata + random.random(strata.shape)) / max(count, 1)
        today, starts = family.where("regime"), []
        held = self.origin[today]
        certain = held.max() == 1 or today[0] < family.size
        for index, point in enumerate(points):
            values = self.origin.copy()
            values[: family.size] = family.units[: family.size] * np.sinh(point)
            values = values[family.relabelling(self.calmest_first(values))]
            values[today] = np.eye(today.size)[index % today.size] if certain else held
            starts.append(self._inside(values))
        return starts

    def start_at(self, values: np.ndarray) -> np.ndarray:
        """The nearest point within the bounds, with the calmest regime first as they expect."""
        today = self.family.where("regime")
        ordered = values[self.family.relabelling(self.calmest_first(values))]
        if values[today].max() < 1:  # The starting model's probabilities are held.
            ordered[today] = values[today]
        return self._inside(ordered)

    def _inside(self, values: np.ndarray) -> np.ndarray:
        parameters, held = np.split(values, [self.family.size])
        return self.point(np.append(np.clip(parameters, self.lower, self.upper), held))

    def _check_corners(self) -> None:
        """Let the model's own rules judge the user's values and bounds."""
        today = self.family.where("regime")
        # A user's own law may have joint limits that no corner keeps, and that only it knows.
        law = self.family.model(self.origin).jumps
        is_own = isinstance(law, Levy) and not type(law).__module__.startswith("rsjax.")
        for corner in (self.lower, self.upper):
            values = np.append(corner, self.origin[self.family.size :])
            if is_own:
                places = self.family.where_part("jumps")
                values[places] = self.origin[places]
            values[today] = self.origin[today]
            try:
                with warnings.catch_warnings(action="ignore"):  # A bound may look like a percent.
                    model_to_dict(self.family.model(values))
            except ValueError as error:
                raise ValueError(f"fix and bounds must leave a valid model: {error}") from None


def _example(model: str | Model, settings: Settings) -> tuple[str, Model]:
    regimes = settings.regimes
    if isinstance(model, Model):
        if model.regimes > MOST_REGIMES:
            raise ValueError(f"regimes must be at most {MOST_REGIMES}, got {model.regimes}")
        if regimes not in (None, model.regimes):
            raise ValueError(f"regimes is {regimes}, but the starting model has {model.regimes}")
        return name_of(model), model if settings.switch_jumps else model._with(switch_jumps=None)
    name = choice("model", model, NAMES)
    if settings.penalty:
        raise ValueError("penalty needs a model to start from, since it is for moving away from it")
    if not name.startswith("rs-") and regimes not in (None, 1):
        raise ValueError(f"regimes must be 1 for {name}, got {regimes}: rs-{name} has regimes")
    regimes = regimes or (2 if name.startswith("rs-") else 1)
    return name, template(name, regimes, settings.switch_jumps)


def _apply_bounds(
    name: str, family: Family, bounds: Mapping[str, Any], lower: np.ndarray, upper: np.ndarray
) -> None:
    for key, pair in bounds.items():
        places = _find(name, family, key)
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise ValueError(f"bounds: {key} must be a pair (lower, upper), got {show(pair)}")
        for limit, given in zip((lower, upper), pair, strict=True):
            if given is not None:
                limit[places] = one_number(f"bounds: {key}", given)
        for place in places[lower[places] > upper[places]]:
            raise ValueError(
                f"bounds: {key} must have its lower bound first, "
                f"got {lower[place]:g} and {upper[place]:g}"
            )


def places_of(family: Family, key: Any) -> list[int]:
    """The places of "sigma[1]", or of all of "sigma". "mean" is short for "jumps.mean"."""
    word = re.sub(r"\s", "", str(key)).lower().replace(",", "][").removeprefix("diffusion.")
    names = [{e.field.lower(), str(e).lower()} for e in family.parameters if e.field != "regime"]
    own, law = (
        [place for place, known in enumerate(names) if name in known]
        for name in (word, f"jumps.{word}")
    )
    return own or law


def _find(name: str, family: Family, key: Any) -> np.ndarray:
    if not (places := places_of(family, key)):
        known = ", ".join(str(entry) for entry in family.parameters if entry.field != "regime")
        raise ValueError(f"{name} has no parameter {key!r} to fix or bound; it has {known}")
    return np.array(places)
