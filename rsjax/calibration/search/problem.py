"""One chain and one family, checked and ready to be fitted."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from rsjax._numerics.optimizer import Optimizer
from rsjax.calibration.search.descent import FIRST_DAMPING, Descent
from rsjax.calibration.search.objective import LOSSES, Objective, TiledQuotes
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.simulated import Underlying
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.surface import ROWS, Surface, select, surface_of
from rsjax.market.chain import Chain
from rsjax.models import Curves, Model

# For local leverage, whose Jacobian grows with the product of the two.
MOST_PERIODS, MOST_QUOTES = 150, 50_000


class Optimum(NamedTuple):
    """Where a search ended, and the tolerance of its prices there."""

    point: np.ndarray
    tolerance: float
    anchor: float = 1.0
    """The share of its usual weight that held the parameters in a fit of leverage."""
    kept: np.ndarray | None = None
    """From where the penalty measured their moves then, if not from the `point`."""


@dataclass(frozen=True, eq=False)
class Problem:
    chain: Chain
    """The selected quotes."""
    surface: Surface
    curves: Curves
    space: Space
    settings: Settings
    optimum: Optimum | None = None
    """Once it is solved."""

    @classmethod
    def of(cls, chain: Chain, space: Space, settings: Settings) -> "Problem":
        require_double_precision()
        if chain.cash_dividends is None and space.cash_dividends is not None:
            chain = replace(chain, cash_dividends=space.cash_dividends)
        chosen = select(chain, settings)
        if len(chosen) < max(space.unknowns, 1):
            left = f" left of {len(chain):,} by the selection" if len(chosen) < len(chain) else ""
            raise ValueError(
                f"{chain.source}: fewer quotes ({len(chosen)}{left}) than the "
                f"{max(space.unknowns, 1)} parameters of {space.name}: "
                "give more quotes, choose a smaller model, or fix some parameters"
            )
        if space.leverage and not settings.leverage:
            settings = replace(settings, leverage=space.leverage)
        surface, curves = surface_of(chosen, settings.weights)
        expiries = surface.expiries()[0].size
        if settings.leverage == "local" and (expiries > MOST_PERIODS or len(chosen) > MOST_QUOTES):
            raise ValueError(
                f"{chain.source} has {len(chosen):,} quotes at {expiries:,} expiries, and local "
                f"leverage takes at most {MOST_QUOTES:,} at {MOST_PERIODS}: choose fewer by "
                "maturity or delta, or fit leverage in time"
            )
        if space.is_refit:
            space = space.on_date(surface.level(), settings.penalty)
        return cls(chosen, surface, curves, space, settings)

    @property
    def penalty(self) -> float:
        """The user's, and a refit's prior."""
        return self.settings.penalty + self.space.prior

    def kept(self) -> np.ndarray | None:
        """`Optimum.kept`: an earlier model with leverage is where its parameters are to stay."""
        earlier, space = self.space.earlier, self.space
        if earlier is None or earlier.model.leverage is None:
            return None
        own = space.point(space.family.vector(earlier.model)[: space.family.size])
        return earlier.pulls[1].continued(self.settings.penalty, own) if earlier.pulls else own

    @functools.cached_property
    def optimizer(self) -> Optimizer | None:
        return optimizer_of(self.space, self.settings)

    @property
    def is_costly(self) -> bool:
        """Whether the transform costs tens of times what a closed form does."""
        family = self.space.family
        return family.is_ordered or family.regimes > 2 or not family.is_exact

    @property
    def width(self) -> int:
        """The strikes in a row of a tile. The costlier the transform, the more should share it."""
        return 48 if self.is_costly else 16

    @functools.cached_property
    def tiled(self) -> tuple[TiledQuotes, np.ndarray]:
        """All the quotes, as `Surface.tiled` gives them."""
        return self.surface.tiled(self.width)

    def model(self, point: np.ndarray) -> Model:
        """The model at a point, with the chain's curves and cash dividends."""
        model = self.space.model(self.space.values(point), self.curves)
        return model._with(cash_dividends=self.chain.cash_dividends)

    def ends_at(self, model: Model) -> bool:
        """Whether the optimum is that of this model. A fit of leverage moves on from it."""
        if self.optimum is None:
            return False
        family, bare = self.space.family, model._with(leverage=None)
        if not family.holds(bare):
            return False
        values = self.space.values(self.optimum.point)
        return model.leverage is not None or np.allclose(family.vector(bare), values, 1e-7, 1e-9)

    def sample(self, tiles: int) -> TiledQuotes:
        """Some of the quotes, standing for all."""
        return self.surface.thinned(tiles * ROWS, self.width).tiled(self.width)[0]

    def descent(
        self,
        table: TiledQuotes,
        point: np.ndarray,
        *,
        tolerance: float,
        most_nodes: int,
        evaluations: int,
        precision: float,
        least_share: float = 1.0,
        adam_steps: int = 0,
        damping: float = FIRST_DAMPING,
    ) -> Descent:
        """A descent from `point`. With a single evaluation, it only prices the table."""
        space, settings = self.space, self.settings
        loss = np.int32(LOSSES.index(settings.loss)), settings.loss_scale
        pricing = tolerance, most_nodes, least_share, evaluations > 1
        objective = Objective(table, *loss, space.anchor, self.penalty, *pricing)
        if space.family.is_simulated:
            objective = objective._replace(
                underlying=underlying_of(self.chain, self.curves, settings.seed)
            )
        budget = adam_steps, evaluations, precision
        return Descent(objective, point, *space.box, damping, *budget, self.optimizer)


def underlying_of(chain: Chain, curves: Curves, seed: int) -> Underlying:
    return Underlying(float(chain.spot), curves, chain.cash_dividends, np.int32(seed % 2**24))


def optimizer_of(space: Space, settings: Settings) -> Optimizer | None:
    if settings.optimizer is None:
        return None
    return Optimizer.of(settings.optimizer, space.family.size)


def require_double_precision() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError("this needs 64-bit floats, which JAX_ENABLE_X64 has turned off")
