"""The regime-switching fit beside statsmodels, and its growth with the length of the history."""

from functools import partial

import numpy as np
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import rsjax as rs
from benchmarks.harness import Row, measure

LENGTHS = (1_000, 10_000, 100_000)
SLACK = 2.0
"""How much a return may cost in the longest history, over the shortest: padding alone gives 1.3."""


def simulate(count: int) -> np.ndarray:
    """Daily log returns like an equity index's: long calm spells and shorter turbulent ones."""
    random = np.random.default_rng(0)
    spells = random.geometric(np.tile([0.01, 0.025], count // 2))
    regime = np.searchsorted(np.cumsum(spells), np.arange(count), side="right") % 2
    return random.normal(np.array([0.0008, -0.0012])[regime], np.array([0.007, 0.02])[regime])


def run() -> list[Row]:
    returns = simulate(2_000)
    ours = measure(partial(rs.fit_returns, returns, "rs", returns="log"))
    # statsmodels gets percentages, on which it converges sooner, and searches from one start.
    theirs = measure(lambda: MarkovRegression(100 * returns, 2, switching_variance=True).fit())
    lead = ours.result.log_likelihood - theirs.result.llf - len(returns) * np.log(100)
    rows = [
        Row(
            "Two regimes fitted to 2,000 returns",
            ours,
            "statsmodels",
            theirs,
            target=5,
            holds=abs(lead) < 1e-3,
            note=f"log-likelihoods differ by {abs(lead):.0e}",
        )
    ]

    costs = []
    for count in LENGTHS:
        timing = measure(partial(rs.fit_returns, simulate(count), "rs", returns="log"))
        costs.append(timing.seconds / count)
        rows.append(
            Row(
                f"Two regimes fitted to {count:,} returns",
                timing,
                holds=timing.result.converged and costs[-1] <= SLACK * costs[0],
                note=f"{costs[-1] * 1e6:.1f} microseconds a return",
            )
        )
    return rows
