"""Fit a run of dates, each started from the one before. Run it again and it resumes.

    python calibrate/history.py [CHAIN ...]

With no files, it fits a synthetic week in which the market turns on the fourth day.
"""

import dataclasses
import datetime
import sys

import rsjax as rs


def synthetic_day(day: int) -> rs.Chain:
    market = rs.Model(
        rs.BlackScholes([0.13, 0.33]),
        generator=[[-1.0, 1.0], [4.0, -4.0]],
        switch_jumps=[[0.0, -0.08], [0.03, 0.0]],
        regime=0 if day < 3 else 1,
    )
    chain = rs.synthetic_chain(market, seed=day)
    return dataclasses.replace(chain, date=datetime.date(2024, 3, 4 + day))


chains = rs.read_chains(sys.argv[1:]) if len(sys.argv) > 1 else [synthetic_day(i) for i in range(5)]

# The penalty steadies parameters that the quotes hardly determine.
table = rs.calibrate_batch(chains, "rs-black-scholes", penalty=0.01, out="history")
print(table.filter(regex="date|^rmse|regime|sigma|error").to_string(index=False))
print("\nThe full table is history/batch.csv")
