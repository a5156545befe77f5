"""By default a contract counts only the cash dividends up to its own maturity."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import rsjax as rs
from tests.command import rsjax

SIGMA, RATE = 0.3, 0.05
DAYS, AMOUNTS = np.array([100, 190, 280, 1000]), np.array([2.0, 3.0, 2.5, 40.0])
PLAIN = rs.Model(rs.BlackScholes(SIGMA), rate=RATE)
EXPIRIES = np.array([60, 190, 365])
MATURITY = EXPIRIES[:, None] / 365
STRIKES = np.array([90.0, 105.0])
FEW = rs.MonteCarlo(4096)
LOCAL = rs.Leverage([1.0], [[1.2, 1.0, 0.9]], spots=[70, 100, 130])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def paying(*escrow, maturity=np.inf, model=PLAIN):
    """With the dividends after `maturity` set to nothing."""
    paid = rs.CashDividends(DAYS / 365, AMOUNTS * (maturity >= DAYS / 365), *escrow)
    return dataclasses.replace(model, cash_dividends=paid)


MODEL = paying()


@np.vectorize
def quantlib(strike, days, kind, is_american):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), SIGMA, count)),
    )
    paid = ql.DividendVector([today + int(day) for day in DAYS], AMOUNTS.tolist())
    exercise = ql.EuropeanExercise(today + int(days))
    engine = ql.AnalyticDividendEuropeanEngine(process, paid)
    if is_american:
        exercise, grid = (
            ql.AmericanExercise(today, today + int(days)),
            ql.FdBlackScholesVanillaEngine,
        )
        engine = grid(
            process, paid, 800, 800, 0, ql.FdmSchemeDesc.Douglas(), False, 0, grid.Escrowed
        )
    option = ql.VanillaOption(ql.PlainVanillaPayoff(int(kind), float(strike)), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


def test_dividends_after_expiry_change_nothing():
    times, call = np.arange(2, 41) / 4, rs.European(100, 0.25)
    for escrow, value in ((), 6.583), (("maturity",), 6.583), (("all",), 4.781):
        paid = rs.CashDividends(times, np.ones(39), *escrow)
        model = dataclasses.replace(PLAIN, cash_dividends=paid)
        assert rs.price(model, call, 100.0) == pytest.approx(value, abs=5e-4)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (rs.Fourier(), 1e-6),
        (FEW, 1e-6),
        slow(rs.FFT(), 1e-4),
        slow(rs.Grid(), 1e-4),
        slow(rs.Lattice(), 5e-3),
    ],
    ids=lambda x: type(x).__name__,
)
def test_europeans_are_quantlibs(method, tolerance):
    found = rs.price(MODEL, rs.European(STRIKES, MATURITY), 100.0, method)
    np.testing.assert_allclose(
        found, quantlib(STRIKES, EXPIRIES[:, None], 1, False), atol=tolerance
    )


@pytest.mark.parametrize("kind", [1, -1])
def test_americans_are_quantlibs(kind):
    days = np.array([[60], [200], [365]])
    found = rs.price(MODEL, rs.American(STRIKES, days / 365, np.full(2, kind)), 100.0)
    np.testing.assert_allclose(found, quantlib(STRIKES, days, kind, True), atol=3e-3)


def two_strikes(spots):
    return jnp.maximum(spots.mean() - STRIKES, 0)


CONTRACTS = {
    "barrier": slow(lambda t: rs.Barrier(STRIKES, t, "put", 80, "down-and-in"), None),
    "asian": (lambda t: rs.Asian(STRIKES, t, dates=4), FEW),
    "own-array": slow(lambda t: rs.PathPayoff(two_strikes, t, 3), FEW),
    "forward-start": slow(lambda t: rs.ForwardStart(1.0, t, start=0.1), FEW),
}


@pytest.mark.parametrize(("make", "method"), CONTRACTS.values(), ids=CONTRACTS)
def test_each_maturity_is_priced_as_if_no_later_dividend_were_listed(make, method):
    together = rs.price(MODEL, make(MATURITY), 100.0, method)
    alone = [rs.price(paying("all", maturity=t), make(t[None]), 100.0, method) for t in MATURITY]
    np.testing.assert_allclose(together, np.vstack(alone), rtol=1e-10)


@pytest.mark.parametrize("seed", [0, slow(1), slow(5)])
def test_any_layout_of_maturities_keeps_each_price_in_its_place(seed):
    rng = np.random.default_rng(seed)
    shapes = ((*rng.choice([1, 2], 1), *rng.choice([1, 3], 1))[rng.integers(2) :] for _ in range(2))
    maturity = rng.choice([0, *MATURITY.ravel()], [(2, 3), (2, 1), (3,)][seed % 3])
    strike, spot = (rng.uniform(90, 110, shape) for shape in shapes)
    options = rs.European(strike, maturity)
    found = rs.price(MODEL, options, spot, FEW if seed < 4 else rs.Grid())
    np.testing.assert_allclose(found, rs.price(MODEL, options, spot), atol=1e-4)


@pytest.mark.parametrize(
    "method", [slow(rs.Fourier()), slow(rs.Grid()), FEW], ids=lambda x: type(x).__name__
)
def test_traced_maturities_and_derivatives(method):
    def price(maturity, model):
        return rs.price(model, rs.European(100.0, maturity), 100.0, method)

    def exact(maturity, amounts):
        worth = (amounts * jnp.exp(-RATE * DAYS / 365)) @ (maturity >= DAYS[:, None] / 365)
        bond = jnp.exp(-RATE * maturity)
        return rs.black(SIGMA, (100 - worth) / bond, 100.0, maturity, bond).sum()

    maturity = np.array([0.1, 0.6, 1.0])
    gradient = jax.value_and_grad(lambda *x: price(*x).sum(), (0, 1), allow_int=True)
    value, (by_time, by_model) = jax.jit(gradient)(maturity, MODEL)
    truth, (time_truth, amount_truth) = jax.value_and_grad(exact, (0, 1))(maturity, AMOUNTS)
    assert value == pytest.approx(float(truth), abs=1e-3)
    np.testing.assert_allclose(by_time, time_truth, atol=2e-3)
    np.testing.assert_allclose(by_model.cash_dividends.amounts, amount_truth, atol=1e-3)
    assert jax.vmap(price, (0, None))(maturity, MODEL).sum() == pytest.approx(float(value))


@pytest.mark.slow
@pytest.mark.parametrize("method", [rs.Grid(), FEW], ids=lambda x: type(x).__name__)
def test_greeks_are_the_transforms(method):
    options = rs.European(100.0, np.array([0.1, 0.6]))
    found, truth = rs.greeks(MODEL, options, 100.0, method), rs.greeks(MODEL, options, 100.0)
    np.testing.assert_allclose(found[:6], truth[:6], rtol=2e-3)
    assert truth.theta[0] == pytest.approx(float(rs.greeks(PLAIN, options, 100.0).theta[0]))
    by_paid = found.parameters.cash_dividends
    assert by_paid.escrow == "maturity"
    np.testing.assert_allclose(by_paid.amounts, truth.parameters.cash_dividends.amounts, atol=1e-3)
    assert (by_paid.amounts != 0).sum(axis=1).tolist() == [0, 2]


def test_the_models_volatility_is_its_own_at_every_maturity():
    np.testing.assert_allclose(rs.model_vol(MODEL, STRIKES, MATURITY, 100.0), SIGMA, atol=1e-7)


@pytest.mark.slow
def test_the_exercise_boundary_and_redemption_go_by_maturity():
    maturity = np.array([0.2, 0.6])
    together = rs.exercise_boundary(MODEL, rs.American(100, maturity, "put"))
    note = rs.Autocallable(maturity, 2, 100, 1.0, 0.02, 0.8, 0.7)
    ends = rs.redemption(MODEL, note, 100.0, FEW)
    for row, time in enumerate(maturity[:, None]):
        own = paying("all", maturity=time)
        alone = rs.exercise_boundary(own, rs.American(100, time, "put"))
        np.testing.assert_allclose(together.upper[row], alone.upper[0])
        chance = rs.redemption(own, dataclasses.replace(note, maturity=time), 100.0, FEW).chance
        np.testing.assert_allclose(ends.chance[row], chance[0])


def test_paths_count_the_dividends_up_to_their_last_time():
    found = rs.simulate(MODEL, 100.0, [0.2, 0.6], 100).spot
    own = rs.simulate(paying("all", maturity=0.6), 100.0, [0.2, 0.6], 100).spot
    np.testing.assert_allclose(found, own)


def test_only_those_that_count_must_be_worth_less_than_the_spot():
    assert rs.price(MODEL, rs.European(5, [0, 0.2, 1.0]), [1.0, 1.0, 10.0])[2] > 0
    with pytest.raises(ValueError, match=r"present value of 7\.3\d* with spot 7"):
        rs.price(MODEL, rs.European(5, [0.2, 1.0]), 7.0)


def test_local_leverage_takes_one_process():
    assert dataclasses.replace(MODEL, leverage=LOCAL).cash_dividends.escrow == "all"
    with pytest.raises(ValueError, match='local leverage needs cash_dividends with escrow="all"'):
        dataclasses.replace(paying("maturity"), leverage=LOCAL)
    with pytest.raises(ValueError, match="escrow must be one of 'maturity', 'all'"):
        paying("none")


def test_a_fit_takes_one_process():
    chain = rs.synthetic_chain(MODEL, noise=0)
    for quotes in chain, dataclasses.replace(chain, cash_dividends=None):
        fit = rs.calibrate(quotes, MODEL)
        assert fit.model.cash_dividends.escrow == "all" and fit.rmse_vol < 1e-4


def test_the_file_keeps_the_choice_and_without_one_means_all(tmp_path):
    rs.save_model(MODEL, path := tmp_path / "model.json")
    assert rs.load_model(path).cash_dividends.escrow == "maturity"
    document = json.loads(path.read_text())
    del document["cash_dividends"]["escrow"]
    path.write_text(json.dumps(document))
    assert rs.load_model(path).cash_dividends.escrow == "all"


@pytest.mark.parametrize(
    ("model", "options", "escrow"),
    [
        (PLAIN, "", "maturity"),
        slow(PLAIN, "--method monte-carlo --paths 4096", "maturity"),
        (PLAIN, "--escrow all", "all"),
        (paying("all"), "", "all"),
        (paying("all"), "--escrow maturity", "maturity"),
    ],
)
def test_the_command(tmp_path, model, options, escrow):
    rs.save_model(model, path := tmp_path / "model.json")
    paid = [f"{day / 365}={amount}" for day, amount in zip(DAYS, AMOUNTS, strict=True)]
    line = f"--spot 100 --strike 100 --maturity 0.2 0.6 --no-greeks {options} --cash-dividend"
    found = rsjax("price", path, *line.split(), *paid, "--csv").frame()["price"]
    truth = rs.price(paying(escrow), rs.European(100, [0.2, 0.6]), 100.0)
    np.testing.assert_allclose(found, truth, atol=1e-6)
