import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rsjax as rs
from rsjax.book import jacobian
from rsjax.calibration.search import rounds
from tests.calibration.markets import DIVIDEND, RATE, SPOT, heston_chain, refitted_value
from tests.fits import made_up_fit

pytestmark = pytest.mark.filterwarnings("error::rsjax.AccuracyWarning")

CALL = rs.European(270.0, 0.8)
FLAT = rs.Model(rs.BlackScholes(0.18))
START = rs.Model(rs.Heston(v0=0.1, kappa=1.0, theta=0.1, xi=0.5, rho=-0.5))


@pytest.fixture(scope="module")
def chain():
    """With a hump at one expiry that Heston can't make, and spreads of many widths."""
    chain = heston_chain(noise=0.01)
    quotes, random = chain.quotes, np.random.default_rng(1)
    hump = 0.04 * np.isclose(quotes["maturity"], 120 / 365)
    half = random.uniform(0.02, 0.1, len(quotes))
    changed = {"bid": quotes["price"] - half, "ask": quotes["price"] + half}
    quotes = quotes.assign(implied_vol=quotes["implied_vol"] + hump, **changed)
    return dataclasses.replace(chain, quotes=quotes)


@pytest.fixture(scope="module")
def flat(chain):
    return rs.calibrate(chain, "black-scholes")


def black_greeks(fit):
    total = float(fit.model.diffusion.sigma) * np.sqrt(0.8)
    d1 = (np.log(SPOT / 270) + (RATE - DIVIDEND) * 0.8) / total + total / 2
    kept = np.exp(-DIVIDEND * 0.8)
    return kept * norm.cdf(d1), kept * SPOT * norm.pdf(d1) * np.sqrt(0.8)


@pytest.mark.parametrize("few", [100, 0], ids=["forward", "reverse"])
def test_one_volatility_is_the_mean_so_every_quote_has_an_equal_share(flat, monkeypatch, few):
    monkeypatch.setattr(jacobian, "_FEW", few)
    risk, (delta, vega) = rs.quote_risk(flat, CALL), black_greeks(flat)
    assert risk[flat.quotes.columns].equals(flat.quotes) and risk.attrs["notes"] == ()
    np.testing.assert_allclose(risk["vega"], vega / len(risk), rtol=1e-5)
    found = rs.quote_greeks(flat, CALL).iloc[0]
    expected = {"delta": delta, "sticky_strike_delta": delta, "quote_vega": vega}
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)


def test_a_ragged_chain_has_the_risk_of_each_of_its_options(flat):
    terms = [250.0, 270.0, 240.0], [0.8, 0.3, 0.8], ["put", "call", "call"]
    alone = [rs.quote_greeks(flat, rs.European(*own)) for own in zip(*terms, strict=True)]
    together, columns = rs.quote_greeks(flat, rs.European(*terms)), ["price", "delta", "quote_vega"]
    np.testing.assert_allclose(together[columns], pd.concat(alone)[columns], rtol=1e-6)


def test_a_book_is_the_sum_of_its_trades_by_quantity(flat):
    book = pd.DataFrame({"strike": [270, 200, 270], "maturity": 0.8, "quantity": [3, 0, -1]})
    book, vega = book.assign(kind="call"), black_greeks(flat)[1]
    assert rs.quote_risk(flat, book)["vega"].sum() == pytest.approx(2 * vega, rel=1e-5)
    each = rs.quote_greeks(flat, book)["quote_vega"]
    assert each[[0, 2]].to_list() == pytest.approx([vega, vega], rel=1e-5) and each[1] < vega / 1.2


@pytest.mark.slow
def test_monte_carlo_gives_the_error_of_each_vega(flat):
    def geometric_asian(sigma):
        dates = np.arange(1, 5) / 4
        variance = sigma**2 * np.minimum.outer(dates, dates).mean()
        forward = SPOT * np.exp((RATE - DIVIDEND - sigma**2 / 2) * dates.mean() + variance / 2)
        return rs.black(np.sqrt(variance), forward, 270, 1.0, np.exp(-RATE))

    sigma = float(flat.model.diffusion.sigma)
    vega = float(geometric_asian(sigma + 1e-4) - geometric_asian(sigma - 1e-4)) / 2e-4
    asian = rs.PathPayoff(lambda x: jnp.maximum(jnp.exp(jnp.log(x).mean()) - 270, 0), 1.0, 4)
    risk = rs.quote_risk(flat, asian, rs.MonteCarlo(20_000, controls=False))
    miss = np.abs(risk["vega"] - vega / len(risk))
    assert (miss < 4 * risk["vega_error"]).all() and (risk["vega_error"] < risk["vega"] / 20).all()


def choices(misfit):
    """Options for a model that misses the quotes by about so many points."""
    losses = ({"loss": loss, "loss_scale": misfit} for loss in ("huber", "cauchy"))
    return [{"weights": "vega"}, {"weights": "spread"}, *losses, {"penalty": 0.3}]


@pytest.mark.parametrize(
    ("start", "options"),
    [
        *((FLAT, x) for x in [*choices(6), {"bounds": {"sigma": (None, 0.2)}}]),
        *(
            pytest.param(START, x, marks=pytest.mark.slow)
            for x in [{}, *choices(1.5), {"fix": {"kappa": 3}, "bounds": {"xi": (None, 0.4)}}]
        ),
    ],
    ids=lambda x: "-".join(x) if isinstance(x, dict) else type(x.diffusion).__name__,
)
def test_the_risk_is_that_of_moving_the_market_and_fitting_again(
    chain, start, options, monkeypatch
):
    fit = rs.calibrate(chain, start, **options)
    monkeypatch.setattr(rounds, "_PRECISION", 1e-10)  # A difference of two fits needs more digits.
    assert all(name in fit.at_bound for name in options.get("bounds", ()))
    assert ("xi" in fit.at_bound) == ("fix" in options)
    risk, greeks = rs.quote_risk(fit, CALL), rs.quote_greeks(fit, CALL).iloc[0]

    def slope(vols=0.0, spot=0.0):
        up, down = (
            refitted_value(chain, start, CALL, s * vols, s * spot, **options) for s in (1, -1)
        )
        return (up - down) / 2

    bump = 2e-4 if start is FLAT else 2e-3  # No large residual may cross Huber's threshold.
    # A move that Gauss-Newton's Hessian gets wrong, and one that differs at every quote.
    for move in (chain.quotes["maturity"] < 0.4, np.random.default_rng(0).random(len(chain))):
        assert risk["vega"] @ move == pytest.approx(slope(vols=bump * move) / bump, abs=0.25)
    assert greeks["quote_vega"] == pytest.approx(risk["vega"].sum())
    assert greeks["sticky_strike_delta"] == pytest.approx(slope(spot=0.5) / 0.5, abs=0.001)
    assert start is FLAT or greeks["delta"] - greeks["sticky_strike_delta"] > 0.03
    if options == {"weights": "vega"}:
        small = rs.scenarios(fit, CALL, spot_moves=0, vol_moves=[-0.002, 0.002], horizons=0)
        assert small["profit"].diff()[1] / 0.004 == pytest.approx(greeks["quote_vega"], 0.005)


@pytest.mark.slow
def test_cash_dividends_stay_as_they_are_when_the_spot_moves(chain):
    chain = dataclasses.replace(chain, cash_dividends=rs.CashDividends([0.5, 3], [20, 40]))
    found = rs.quote_greeks(rs.calibrate(chain, START), CALL)["sticky_strike_delta"][0]
    up, down = (refitted_value(chain, START, CALL, 0, move) for move in (0.5, -0.5))
    assert found == pytest.approx(up - down, abs=0.001)


@pytest.mark.slow
def test_a_direction_that_the_quotes_leave_open_is_named_if_the_trade_depends_on_it():
    fit = rs.calibrate(heston_chain(days=(60, 61), noise=0.002), "heston", fix={"kappa": 1})
    rs.quote_risk(fit, rs.European(250.0, 60 / 365))
    fit = rs.calibrate(
        heston_chain(days=(60, 60.001)), rs.Model(rs.Heston(0.05, 2, 0.07, 0.7, -0.6))
    )
    with pytest.warns(rs.AccuracyWarning, match="undetermined, mostly of.*theta"):
        risk = rs.quote_risk(fit, rs.European(250.0, 2.0))
    assert np.isfinite(risk["vega"]).all() and len(risk.attrs["notes"]) == 1


def test_buckets_hold_every_vega_once(flat):
    risk = rs.quote_risk(flat, CALL).assign(vega=np.arange(len(flat.quotes)))
    buckets = rs.vega_buckets(risk)
    assert list(buckets.index) == ["21d", "60d", "120d", "240d", "480d", "730d", "Total"]
    np.testing.assert_allclose(buckets["Total"][:-1], risk.groupby("maturity")["vega"].sum())
    assert buckets.iloc[-1, :-1].sum() == buckets.iloc[-1, -1] == risk["vega"].sum()
    near = risk[risk["call_delta"].between(0.375, 0.625)]
    assert buckets.loc["Total", "ATM"] == near["vega"].sum()
    lowest = rs.vega_buckets(risk[:1]).loc["21d"]
    assert lowest.dropna().index.to_list() == ["5P", "Total"]


def test_the_map_shows_the_buckets_for_one_point(flat):
    from matplotlib.figure import Figure

    risk = rs.quote_risk(flat, CALL)
    ax = rs.plot.quote_risk(risk, ax=Figure().subplots())
    assert ax.images[0].get_array().sum() == pytest.approx(risk["vega"].sum() / 100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: rs.quote_risk(fit.model, CALL), "must be the result of calibrate"),
        (lambda fit: rs.quote_risk(made_up_fit(), CALL), "does not hold the minimum"),
        (lambda fit: rs.quote_risk(dataclasses.replace(fit, model=START), CALL), "does not hold"),
        (lambda fit: rs.vega_buckets(fit.quotes), "the result of quote_risk"),
    ],
)
def test_bad_input_is_refused_with_its_cause(flat, call, message):
    with pytest.raises(ValueError, match=message):
        call(flat)


def test_a_fit_that_did_not_converge_gets_a_warning(flat):
    for risk in (rs.quote_risk, rs.quote_greeks):
        with pytest.warns(rs.AccuracyWarning, match="did not converge"):
            risk(dataclasses.replace(flat, converged=False), CALL)


@pytest.mark.slow
@pytest.mark.filterwarnings("default::rsjax.AccuracyWarning")
def test_dax_in_parallel_and_at_one_expiry(shared):
    fit = rs.calibrate(shared / "market" / "dax_2002-07-05.csv", "rs-merton")
    contract = rs.Barrier(4500.0, 0.7, "call", 3800.0, "down-and-out")
    risk = rs.quote_risk(fit, contract)
    moves = [np.ones(len(risk)), *(risk["maturity"] == t for t in risk["maturity"].unique())]
    # A refit stops once it gains little, so a much smaller bump would be only partly followed.
    bumped = [
        np.subtract(
            *(refitted_value(fit.chain, fit.model, contract, s * move) for s in (5e-3, -5e-3))
        )
        / 0.01
        for move in moves
    ]
    found = [risk["vega"] @ move for move in moves]
    np.testing.assert_allclose(found, bumped, atol=0.04 * abs(bumped[0]))


@pytest.mark.slow
def test_with_local_leverage_a_quoted_option_has_blacks_risk_at_its_own_expiry(shared, tmp_path):
    file = shared / "market" / "dax_2002-07-05.csv"
    rs.save_fit(rs.calibrate(file, "black-scholes", leverage="local", holdout=0), tmp_path)
    fit = rs.load_fit(tmp_path)
    for quote in fit.quotes.iloc[[15, 45, 58, 97]].itertuples():
        option = rs.European(quote.strike, quote.maturity, quote.kind)
        total = quote.implied_vol * np.sqrt(quote.maturity)
        d1, prepaid = np.log(quote.forward / quote.strike) / total + total / 2, quote.forward
        prepaid *= quote.discount
        vega = prepaid * norm.pdf(d1) * np.sqrt(quote.maturity)
        by_expiry = rs.quote_risk(fit, option).groupby("maturity")["vega"].sum()
        np.testing.assert_allclose(by_expiry / vega, by_expiry.index == quote.maturity, atol=0.01)
        delta = prepaid / fit.chain.spot * (norm.cdf(d1) - (quote.kind == "put"))
        found = rs.quote_greeks(fit, option)["sticky_strike_delta"][0]
        assert found == pytest.approx(delta, abs=0.01)


@pytest.mark.slow
def test_the_risk_goes_through_leverage_in_time(chain):
    name, options = "black-scholes", {"leverage": "time", "weights": "vega"}
    risk = rs.quote_risk(rs.calibrate(chain, name, **options), CALL)
    move = np.random.default_rng(0).random(len(chain)) * (chain.quotes["maturity"] < 1)
    up, down = (refitted_value(chain, name, CALL, s * move, **options) for s in (5e-3, -5e-3))
    assert risk["vega"] @ move == pytest.approx((up - down) / 0.01, rel=0.03)
