"""What a fit takes from one before it: a start, its regimes' labels, and a weak prior.

A refit adds `prior` |x - centre|^2 to its cost, so that what the quotes leave undetermined stays
where it was. The centre is the earlier fit, drawn part of the way back to the parameters' usual
ranges. On the earlier fit's own date it is instead wherever leaves that fit at its minimum.
"""

import datetime
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rsjax.calibration.search.families import Family
from rsjax.models import Model

# Moving a parameter by a factor of e costs this share of the earlier fit's mean squared error.
PRIOR = 0.2
_REVERSION = 0.4


class Pull(NamedTuple):
    """The cost `weight` |x - centre|^2."""

    weight: float
    centre: np.ndarray

    def continued(self, weight: float, minimum: np.ndarray) -> np.ndarray:
        """The centre from which another weight pulls as hard on the `minimum`, if it can."""
        share = min(self.weight / weight, 1) if weight else 0
        return minimum + share * (self.centre - minimum)


class Earlier(NamedTuple):
    """A fit, or with no `point` a model that is only a start."""

    model: Model
    point: np.ndarray | None = None
    """Where its search ended, before any leverage."""
    error: float = 0.0
    """The `rmse_vol` there."""
    spot: float | None = None
    date: datetime.date | None = None
    anchor: float = 1.0
    """As in its `Optimum`."""
    pulls: tuple[Pull, Pull] | None = None
    """On its search and on its fit of leverage, if the refit is of the same date."""

    def centre(self, weight: float, usual: np.ndarray) -> np.ndarray:
        """That of a refit's pull on its search. `usual` has the two ends of each range."""
        assert self.point is not None
        own = self.point[: usual.shape[1]]
        if self.pulls is not None:
            return self.pulls[0].continued(weight, own)
        share = _REVERSION * min(PRIOR * self.error**2 / weight, 1) if weight else 0
        return own + share * (np.clip(own, *usual) - own)

    def years_to(self, date: datetime.date | None) -> float:
        return max((date - self.date).days / 365, 0) if date and self.date else 0.0


def nearest_labels(family: Family, point: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`point`, with its regimes in the order that makes each most like that of the `other`."""
    regimes = np.arange(family.regimes)
    own = [[i for i, x in enumerate(family.parameters) if x.regimes == (k,)] for k in regimes]
    distance = ((other[np.array(own, int)][:, None] - point[np.array(own, int)]) ** 2).sum(axis=-1)
    return point[family.relabelling(linear_sum_assignment(distance)[1])]
