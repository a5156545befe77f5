"""The cost of some dates' quotes at points and states, worked out on all the devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np

from rsjax.calibration.panel import pricing
from rsjax.calibration.panel.bands import Banding, Table
from rsjax.calibration.panel.pricing import Accuracy, Job, Sums
from rsjax.calibration.search.objective import LOSSES
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.surface import Surface
from rsjax.execution.dealing import Dealing, deal

# For each column of the Jacobian, on an accelerator.
_JOB_BYTES = 2**24


class Position(NamedTuple):
    point: np.ndarray
    """Of the space. Only its shared parameters count."""
    states: np.ndarray
    """For each date: the coordinates of its levels, and then its probabilities."""


class Evaluation(NamedTuple):
    """`Sums` by date, without any penalty. The cost is infinite where a date can't be priced."""

    costs: np.ndarray
    gradients: np.ndarray
    by_state: np.ndarray
    quotes: np.ndarray
    """The model's price, its error and its volatility, for each quote."""
    normal: np.ndarray


@dataclass(frozen=True, eq=False)
class Objective:
    space: Space
    settings: Settings
    surfaces: Sequence[Surface]
    """Whose weights together sum to one."""
    banding: Banding
    accuracy: Accuracy
    table: Table
    is_single: bool = False

    @classmethod
    def of(
        cls,
        space: Space,
        settings: Settings,
        surfaces: Sequence[Surface],
        banding: Banding,
        accuracy: Accuracy,
        is_single: bool = False,
    ) -> Self:
        table = Table.of(surfaces, banding)
        return cls(space, settings, surfaces, banding, accuracy, table, is_single)

    def on(self, dates: np.ndarray, scale: float = 1.0) -> "Objective":
        """Some dates' share of it, in order, and so many times as heavy."""
        if len(dates) == len(self.surfaces):
            return self
        some = [x._replace(weight=scale * x.weight) for x in (self.surfaces[i] for i in dates)]
        return self.of(self.space, self.settings, some, self.banding, self.accuracy, self.is_single)

    def cost(self, point: np.ndarray, evaluation: Evaluation) -> float:
        """With the penalty."""
        return evaluation.costs.sum() + self.settings.penalty * (self.moved(point) ** 2).sum()

    def moved(self, point: np.ndarray) -> np.ndarray:
        """How far each shared parameter is from the starting model's."""
        shared = self.space.family.shared
        return point[shared] - self.space.anchor[shared]

    def at(self, positions: Sequence[Position], *, differentiate: bool = True) -> list[Evaluation]:
        family, table, settings = self.space.family, self.table, self.settings
        rest = self.accuracy, np.int32(LOSSES.index(settings.loss)), settings.loss_scale
        jobs = [
            Job(piece, point, states[dates], *rest, differentiate)
            for point, states in positions
            for piece, dates in zip(table.pieces, table.dates, strict=True)
        ]
        idle = jobs[0]._replace(piece=jobs[0].piece._replace(bands=0))
        how = Dealing(False, _JOB_BYTES * len(family.entries), self.is_single)
        done = deal(pricing.evaluate, family, jobs, idle, _stack, how)
        return [self._by_date([next(done) for _ in table.pieces]) for _ in positions]

    def _by_date(self, sums: list[Sums]) -> Evaluation:
        dates = np.ravel(self.table.dates)
        order = np.argsort(dates, kind="stable")
        firsts = np.searchsorted(dates[order], np.arange(len(self.surfaces)))
        *by_row, quotes, normal = (np.array(x, float) for x in zip(*sums, strict=True))
        costs, gradients, by_state = (
            np.add.reduceat(x.reshape(dates.size, *x.shape[3:])[order], firsts) for x in by_row
        )
        is_priced = np.isfinite(costs + gradients.sum(axis=1) + by_state.sum(axis=(1, 2)))
        quotes = np.moveaxis(quotes, 3, 0).reshape(3, -1)[:, self.table.places]
        return Evaluation(
            np.where(is_priced, costs, np.inf), gradients, by_state, quotes, normal.sum(axis=0)
        )


def _stack(jobs: Sequence[Job]) -> Job:
    return jax.tree.map(lambda *leaves: np.array(leaves), *jobs)
