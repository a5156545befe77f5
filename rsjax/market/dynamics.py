"""How the spot and the quoted volatilities move together over a day.

A quote keeps its strike and its expiry. With the spot's return r, its volatility moves by

    beta r  +  sum_k f_k e_k,

for independent shocks e_k of variance 1, which move r^2 and the interest rate too. Both beta and f
are known at some nodes of maturity and of standard deviations from the forward, and f scales with
today's volatility.
"""

import dataclasses
import datetime
import functools
import itertools
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from rsjax._core.checks import show
from rsjax._core.output import PathLike, write_file
from rsjax._core.plain_data import plain_data
from rsjax.market.chain import Chain
from rsjax.market.read import each_chain
from rsjax.market.smiles import Smiles

_MATURITIES = np.array([1 / 52, 1 / 12, 1 / 6, 1 / 4, 1 / 2, 1, 2])
_DEVIATIONS = np.array([-2.5, -1.5, -0.75, 0, 0.75, 1.5])
_T, _Z = (x.ravel() for x in np.meshgrid(_MATURITIES, _DEVIATIONS, indexing="ij"))

# By default beta is this share of the skew at the money: a skew-stickiness ratio of 1.5.
_OF_SKEW = 0.5
# The default counts as so many days, and a day's weight halves after so many more.
_DEFAULT_DAYS, _HALF_LIFE = 30, 250
# By default a node moves alone by this share of its move with the level.
_OWN_SHARE = 0.25
# Dates that are further apart, in days, are not one day's move.
LONGEST_GAP = 5
_LEAST_DAYS, _TRADING_DAYS, _FORMAT = 5, 252, "rsjax-dynamics"


class Day(NamedTuple):
    """One day's move. The volatilities' are at the nodes."""

    level: float
    """The volatility at the money for three months, as it was."""
    spot: float
    square: float
    """The squared return, over what the volatility for a month implied."""
    rate: float
    """Of the carry, by the forward for a year."""
    vols: np.ndarray

    @classmethod
    def of(cls, before: Smiles, after: Smiles, years: float) -> Self:
        strike, move = before.strike(_Z, _T), after.spot / before.spot - 1
        vols = after(strike, _T - years) - before(strike, _T)
        rate = float(np.log(after.forward(1.0) / before.forward(1.0) / (1 + move)))
        return cls(_level(before), move, (move / _daily(before)) ** 2, rate, vols)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dynamics:
    """What `fit_dynamics` learns, for `quote_greeks`, `hedge` and `book_risk`.

    Attributes:
        days: how many moves it has seen.
        last: the last date that it has seen.

    >>> dynamics = rs.fit_dynamics(rs.synthetic_chains(8))
    >>> dynamics.save("dynamics.json")
    >>> rs.Dynamics.load("dynamics.json").days, dynamics.table().shape
    (7, (7, 6))
    """

    days: int
    last: datetime.date | None
    beta: np.ndarray
    covariance: np.ndarray
    """Of the shocks to the square, to the rate and to each node, where the volatility is 1."""

    @classmethod
    def _of(cls, days: Sequence[Day], last: datetime.date | None) -> Self:
        level, spot, square, rate, vols = map(np.array, zip(*days, strict=True))
        weight = 0.5 ** (np.arange(len(days))[::-1] / _HALF_LIFE)
        spot, vols = spot / level, vols / level[:, None]
        beta = weight * spot @ vols / max(weight @ spot**2, 1e-30)
        shocks = np.column_stack([square - 1, rate / level, vols - np.outer(spot, beta)])
        weight *= level**2  # A volatile day counts as much as it does in a hedge's profit.
        return cls(len(days), last, beta, shocks.T * weight @ shocks / weight.sum())

    def table(self) -> Any:
        """The points by which a quote's volatility moved when the spot rose by 1%."""
        import pandas as pd

        index = pd.Index(_MATURITIES.round(3), name="maturity")
        return pd.DataFrame(
            self.beta.reshape(len(index), -1), index, pd.Index(_DEVIATIONS, name="deviations")
        )

    def save(self, path: PathLike) -> None:
        """Write it as JSON, replacing any old file whole."""
        own = vars(self) | {"last": self.last and self.last.isoformat()}
        write_file(path, json.dumps(plain_data({"format": _FORMAT, "version": 1, **own})) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote."""
        content = Path(path).read_bytes()
        try:
            saved = json.loads(content)
            beta, covariance = (np.array(saved[name], float) for name in ("beta", "covariance"))
            is_whole = (beta.shape, covariance.shape) == (_T.shape, (_T.size + 2,) * 2)
            is_whole &= bool(np.isfinite(beta).all() and np.isfinite(covariance).all())
            if (saved["format"], saved["version"]) == (_FORMAT, 1) and is_whole:
                last = saved["last"] and datetime.date.fromisoformat(saved["last"])
                return cls(int(saved["days"]), last, beta, covariance)
        except (ValueError, LookupError, TypeError, RecursionError):
            pass
        raise ValueError(f"{path} is not a file that `Dynamics.save` wrote")

    def __repr__(self) -> str:
        heading = f"Dynamics of {self.days:,} days{f' up to {self.last}' if self.last else ''}"
        return f"{heading}. Volatility points for a rise of 1%:\n{self.table().round(2)}"


def fit_dynamics(chains: Any, **options: Any) -> Dynamics:
    """Learn from a run of dates how the quotes move with the spot, and how apart from it.

    Recent days count for more. A date that can't be read is named in a warning, and left out.

    Args:
        chains: chains, or what `read_chains` takes or gives, with its `options`.

    >>> print(f"{rs.fit_dynamics(rs.synthetic_chains(8)).days}")
    7
    """
    dated = [(chain.date, Smiles.of(chain)) for chain in dated_chains(chains, **options)]
    days = [day for pair in itertools.pairwise(dated) if (day := move_between(*pair))]
    if len(days) < _LEAST_DAYS:
        raise ValueError(
            f"dynamics need at least {_LEAST_DAYS} moves between dates that are at most "
            f"{LONGEST_GAP} days apart, but these {len(dated)} dates have {len(days)}"
        )
    return Dynamics._of(days, dated[-1][0])


def dated_chains(chains: Any, **options: Any) -> Any:
    """Those that can be read, oldest first, and one for each date."""
    seen: set[Any] = set()
    for entry in each_chain(chains, **options):
        try:
            chain = entry.read()
        except (ValueError, OSError) as error:
            warnings.warn(f"left out {entry.date or entry.source}: {error}", stacklevel=3)
            continue
        if chain.date is None or chain.date in seen:
            fault = f"repeats {chain.date}" if chain.date else "has no date"
            raise ValueError(f"each chain must have a date of its own, but {chain.source} {fault}")
        seen.add(chain.date)
        yield chain


def move_between(before: tuple[Any, Smiles], after: tuple[Any, Smiles]) -> Day | None:
    """From two dates with their smiles, unless they are too far apart."""
    gap = (after[0] - before[0]).days
    return Day.of(before[1], after[1], gap / 365) if gap <= LONGEST_GAP else None


@dataclasses.dataclass(frozen=True, eq=False)
class Moves:
    """A day's moves of one chain's volatilities."""

    chain: Chain
    smiles: Smiles
    trust: float
    """The weight of the learnt `beta`, against the default's."""
    beta: np.ndarray
    shocks: np.ndarray
    """A row for each, with the largest first, and the columns of the covariance."""
    note: str
    """What was assumed."""

    @classmethod
    def of(cls, chain: Chain, dynamics: Dynamics | None) -> Self:
        if not isinstance(dynamics, Dynamics | None):
            raise ValueError(f"dynamics must be the result of fit_dynamics, got {show(dynamics)}")
        trust, beta, covariance = 0.0, 0 * _T, _usual()
        note = (
            "With no history, each quote's volatility is taken to move by half of its expiry's "
            "skew at the money times the spot's return, and otherwise as an equity index's do."
        )
        if dynamics is not None:
            trust, beta = dynamics.days / (dynamics.days + _DEFAULT_DAYS), dynamics.beta
            covariance += trust * (dynamics.covariance - covariance)
            note = f"The quotes are taken to move as they did on {dynamics.days:,} earlier days."
        values, vectors = np.linalg.eigh(covariance)
        shocks = (vectors * np.sqrt(np.maximum(values, 0))).T[::-1]
        return cls(chain, Smiles.of(chain), trust, beta, shocks, note)

    def at(self, strike: np.ndarray, maturity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How these options' volatilities move for a unit of the spot, and with each shock."""
        smiles = self.smiles
        across = _shares(smiles.deviations(strike, maturity), _DEVIATIONS)
        along = _shares(np.log(maturity), np.log(_MATURITIES))
        weights = (along[:, None] * across).reshape(_T.size, len(strike))
        beta = _OF_SKEW * smiles.skew(smiles.forward(maturity), maturity)
        beta += self.trust * (self.beta @ weights - beta)
        return beta / smiles.spot, _level(smiles) * self.shocks[:, 2:] @ weights

    @functools.cached_property
    def of_quotes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.at(*(self.chain.quotes[x].to_numpy(float) for x in ("strike", "maturity")))

    @property
    def deviation(self) -> float:
        """Of the spot."""
        return self.smiles.spot * _daily(self.smiles)

    @property
    def squares(self) -> np.ndarray:
        """How each shock moves the square of the spot's move."""
        return self.shocks[:, 0] * self.deviation**2

    @property
    def rates(self) -> np.ndarray:
        """How each shock moves the interest rate."""
        return self.shocks[:, 1] * _level(self.smiles)


def _usual() -> np.ndarray:
    """The covariance of an equity index.

    It has shocks to the square, the level, the term and the skew, and one for each node alone.
    Rates stand still.
    """
    level, term = 0.021 * (4 * _T) ** -0.45, 0.008 * np.tanh(np.log(_T / 0.15))
    skew, own = 0.006 * _Z / np.sqrt(12 * _T), np.diag(_OWN_SHARE * level)
    vols = np.pad([level, term, skew, *own], ((1, 0), (2, 0)))
    vols[0, 0] = 2
    return vols.T @ vols


def _shares(x: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return np.array([np.interp(x, nodes, own) for own in np.eye(len(nodes))])


def _level(smiles: Smiles) -> float:
    return float(smiles.at_the_money(1 / 4))


def _daily(smiles: Smiles) -> float:
    return float(smiles.at_the_money(1 / 12)) / _TRADING_DAYS**0.5
