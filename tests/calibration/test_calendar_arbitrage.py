import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.market.cleaning.arbitrage import worst_fall


def chain(vols, spread=None):
    quotes = pd.DataFrame(
        [(time, strike, vol) for time, vol in vols.items() for strike in range(90, 111, 5)],
        columns=["maturity", "strike", "iv"],
    )
    if spread:
        quotes = quotes.assign(bid_iv=quotes.iv - spread / 2, ask_iv=quotes.iv + spread / 2)
    return rs.read_chain(quotes, spot=100, rate=0.03, dividend=0.01)


def test_the_fall_is_the_least_error_that_levels_the_variance():
    fall = worst_fall(chain({0.25: 0.3, 0.5: 0.21, 1.0: 0.12, 2.0: 0.2}).quotes)
    assert (fall.earlier, fall.later) == (0.25, 1.0)
    assert (0.3 - fall.size) ** 2 * 0.25 == pytest.approx((0.12 + fall.size) ** 2)


def test_a_fall_within_the_spreads_is_none():
    vols = {0.25: 0.3, 1.0: 0.135}
    assert "calendar arbitrage" in str(chain(vols, spread=0.01))
    assert "calendar arbitrage" not in str(chain(vols, spread=0.03))


def test_variance_that_rises_is_never_blamed():
    times = np.array([0.02, 0.1, 0.25, 1, 3])
    for forward in np.random.default_rng(0).uniform(0, 0.5, (10, 5)):
        vols = np.sqrt(np.cumsum(forward**2 * np.diff(times, prepend=0)) / times)
        assert worst_fall(chain(dict(zip(times, vols, strict=True))).quotes) is None


@pytest.mark.parametrize("leverage", [None, pytest.param("local", marks=pytest.mark.slow)])
def test_the_fit_blames_the_arbitrage_and_not_overfitting(shared, leverage):
    path = shared / "market/awkward/made_calendar_arbitrage.csv"
    quotes = rs.read_chain(path, spot=100, rate=0.03, dividend=0.01)
    fit = rs.calibrate(quotes, "black-scholes", leverage=leverage)
    warnings = " ".join(fit.warnings)
    assert "total variance falls from the maturity 0.25 to 0.5" in warnings
    assert "overfitting" not in warnings
