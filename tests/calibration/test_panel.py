"""One model for many dates: its prices, its recovery of the truth, its errors and its files."""

import dataclasses
import datetime
import json

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import rsjax as rs
from rsjax.calibration.panel.bands import NARROW, WIDE
from rsjax.calibration.panel.errors import long_run_scatter
from rsjax.calibration.panel.objective import Objective, Position
from rsjax.calibration.panel.pricing import Accuracy
from rsjax.calibration.panel.search import first_states
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.surface import Surface, price_of
from rsjax.calibration.synthetic import two_regime_market
from tests.command import rsjax

HESTON = rs.Model(rs.Heston(0.04, 2.0, 0.04, 0.5, -0.7), rate=0.03, dividend=0.01)
CRISIS = rs.Model(
    rs.Heston(0.02, 3.0, [0.02, 0.12], 0.5, -0.7),
    generator=[[-1.5, 1.5], [3, -3]],
    switch_jumps=[[0, -0.07], [0.02, 0]],
    jumps=rs.MertonJumps([0.3, 2.0], [-0.08, -0.12], [0.05, 0.1]),
    rate=0.03,
)
FIRST = datetime.date(2024, 1, 2)


def listed(model, day, maturity, **more):
    """Exact quotes on a spot of 100, at the given maturities."""
    maturity = np.asarray(maturity)[:, None]
    forward, discount = 100 * np.exp(0.02 * maturity), np.exp(-0.03 * maturity)
    strike = forward * np.exp(0.2 * np.sqrt(maturity) * np.linspace(-1.8, 1.2, 5 + day % 20))
    vol = rs.model_vol(model, strike, maturity, 100.0)
    columns = np.broadcast_arrays(maturity, strike, vol, forward, discount)
    names = "maturity", "strike", "implied_vol", "forward", "discount"
    table = pd.DataFrame({name: x.ravel() for name, x in zip(names, columns, strict=True)})
    return rs.read_chain(table, spot=100, date=FIRST + datetime.timedelta(day), **more)


def path_of(model, days, seed=0):
    """The one that `synthetic_chains` follows."""
    return jax.device_get(rs.simulate(model, 100.0, np.arange(days) / 252, paths=1, seed=seed))


def with_variance(v0):
    return dataclasses.replace(HESTON, diffusion=dataclasses.replace(HESTON.diffusion, v0=v0))


def repriced(fit, chain):
    quotes = chain.quotes
    terms = quotes["strike"].to_numpy(), quotes["maturity"].to_numpy()
    errors = (
        rs.model_vol(fit.model(chain.date), *terms, chain.spot) - quotes["implied_vol"].to_numpy()
    )
    return 100 * float(np.sqrt(np.mean(errors**2)))


@pytest.fixture(scope="module")
def chains():
    return rs.synthetic_chains(40, HESTON)


@pytest.fixture(scope="module")
def fit(chains):
    return rs.calibrate_panel(chains[:30], "heston")


@pytest.fixture(scope="module")
def days(chains, tmp_path_factory):
    path = tmp_path_factory.mktemp("panel") / "days.csv"
    pd.concat([x.quotes.assign(date=x.date) for x in chains[:12]]).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    "name",
    [
        "heston",
        "rs-merton",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("rs-bates", "rs-nig", "rs-hybrid")),
    ],
)
def test_prices_and_gradients_are_those_of_each_dates_own_model(name):
    random, settings = np.random.default_rng(0), Settings()
    space, levels = Space.of(name, settings), np.linspace(0.12, 0.5, 30)
    family, surfaces = space.family, []
    for level in levels:  # No two dates have a maturity in common.
        maturity = np.repeat(np.sort(np.exp(random.uniform(-3.5, 0.7, 4))), 18)
        strike = np.exp(level * np.sqrt(maturity) * np.tile(np.linspace(-2, 1, 18), 4))
        vol, weight = np.full(72, level), np.full(72, 1 / 72 / 30)
        price = price_of(strike, vol, maturity)
        surfaces.append(Surface(maturity, strike, vol, price, vol, weight, 0 * vol))
    start = Position(space.random_starts(1, 0.25, seed=1)[0], first_states(space, levels))
    for banding, miss in (WIDE, 2e-6), (NARROW, 2e-8):
        objective = Objective.of(space, settings, surfaces, banding, Accuracy(1e-8, 2**13))
        (found,) = objective.at([start])
        for date in (0, 17, 29):
            own, point, count = surfaces[date], start.point.copy(), family.levels.size
            point[family.levels] = start.states[date, :count]
            model = space.model(space.values(point), rs.Curves(1.0, 1.0, 1.0))
            model = dataclasses.replace(model, regime=start.states[date, count:])
            options = rs.European(own.strike, own.maturity, np.where(own.strike < 1, -1, 1))
            exact = np.asarray(rs.price(model, options, 1.0, rs.Fourier(1e-10)))
            assert found.quotes[0, 72 * date :][:72] == pytest.approx(exact, abs=miss)

    way, ways = random.normal(size=family.shared.size), random.normal(size=start.states.shape)
    moved = np.zeros_like(start.point)
    moved[family.shared] = way
    ends = [Position(start.point + h * moved, start.states + h * ways) for h in (1e-5, -1e-5)]
    up, down = objective.at(ends)
    slopes = 2 * (found.gradients * np.hstack([np.tile(way, (30, 1)), ways])).sum(axis=1)
    assert (up.costs - down.costs) / 2e-5 == pytest.approx(slopes, rel=2e-3, abs=1e-3)


def test_hestons_parameters_and_variances_are_recovered(chains, fit):
    truth = pd.Series({"kappa": 2.0, "theta": 0.04, "xi": 0.5, "rho": -0.7})
    table = fit.parameters
    assert ((table["value"] - truth).abs() < 4 * table["standard_error"]).all()
    assert (table["standard_error"] < 0.01 * truth.abs()).all()
    path = path_of(HESTON, 40)
    assert fit.states["v0"].to_numpy() == pytest.approx(path.variance[0, :30], abs=3e-4)
    assert fit.rmse_vol == pytest.approx(0.1, rel=0.05) == fit.held_out_rmse_vol
    assert fit.converged and not fit.warnings
    assert fit.states["rmse_vol"].iloc[7] == pytest.approx(repriced(fit, chains[7]), abs=1e-5)


def test_dates_have_their_own_maturities_strikes_and_dividends():
    variances, paid = np.geomspace(0.01, 0.2, 24), {0.4: 1.0, 1.4: 1.0}
    market = []
    for day, v0 in enumerate(variances):
        model = dataclasses.replace(with_variance(v0), dividend=0.0)
        maturity = (np.array([35, 63, 126, 400]) - day) / 365
        market.append(listed(with_variance(v0), day, maturity))
    found = rs.calibrate_panel(market, "heston", holdout=0)
    assert found.parameters["value"].to_list() == pytest.approx([2, 0.04, 0.5, -0.7], rel=1e-3)
    assert found.states["v0"].to_numpy() == pytest.approx(variances, rel=1e-3)

    model = dataclasses.replace(
        model, cash_dividends=rs.CashDividends(*zip(*paid.items(), strict=True))
    )
    chain = dataclasses.replace(rs.synthetic_chain(model, noise=0), date=FIRST)
    assert found.filter(chain)["rmse_vol"].item() < 1e-2
    assert found.model(chain).cash_dividends.amounts.tolist() == [1.0, 1.0]


@pytest.mark.parametrize(
    ("truth", "name", "count"),
    [
        (two_regime_market(), "rs-merton", 250),
        pytest.param(CRISIS, "rs-bates", 250, marks=pytest.mark.slow),
    ],
)
def test_regimes_are_read_off_the_market(truth, name, count):
    seed = 3
    path = path_of(truth, count, seed)
    regime = path.regime[0]
    assert 0.1 < regime.mean() < 0.9
    found = rs.calibrate_panel(rs.synthetic_chains(count, truth, seed=seed), name, holdout=0)
    assert found.probabilities[1].to_numpy() == pytest.approx(regime, abs=0.02)
    values = Space.of(truth, Settings())
    expected = values.origin[values.family.shared]
    assert found.parameters["value"].to_numpy() == pytest.approx(expected, rel=0.1, abs=0.003)
    if truth.factors:
        variance = np.maximum(path.variance[0], 1e-3)
        assert found.states["v0"].to_numpy() == pytest.approx(variance, abs=1e-3)

    chain = rs.synthetic_chains(count, truth, seed=seed)[-1]
    assert repriced(found, chain) == pytest.approx(found.states["rmse_vol"].iloc[-1], abs=1e-4)


def test_a_regime_that_no_date_visits_is_named():
    calm = [rs.synthetic_chain(seed=day) for day in range(8)]
    found = rs.calibrate_panel(calm, two_regime_market(), holdout=0)
    assert any("No date visits regime 1" in text for text in found.warnings)
    assert any("8 dates are too few for 12 parameters" in text for text in found.warnings)
    assert found.states.index.name == "chain" and found.model(3).probabilities[0] > 0.99


def test_filtering_gives_the_fits_own_states_and_reads_later_ones(chains, fit):
    pd.testing.assert_frame_equal(fit.filter(chains[:30]), fit.states, rtol=1e-3)
    later = fit.filter(chains[30:])
    path = path_of(HESTON, 40)
    assert later["v0"].to_numpy() == pytest.approx(path.variance[0, 30:], abs=3e-4)
    assert fit.model(chains[35]).diffusion.v0 == pytest.approx(later["v0"].iloc[5], rel=1e-3)


def test_the_dates_held_out_are_never_seen(chains):
    other = dataclasses.replace(HESTON, diffusion=rs.Heston(0.04, 2.0, 0.09, 0.5, -0.2))
    market = chains[:16] + rs.synthetic_chains(20, other)[16:]
    found, early = (rs.calibrate_panel(market[:count], "heston") for count in (20, 16))
    pd.testing.assert_frame_equal(found.held_out, early.filter(market[16:]), rtol=1e-3)
    assert found.held_out_rmse_vol > 1.15 * found.states["rmse_vol"].iloc[16:].mean()


def test_dates_that_repeat_do_not_shrink_the_errors(chains):
    def errors(market):
        dated = [
            dataclasses.replace(x, date=FIRST + datetime.timedelta(i)) for i, x in enumerate(market)
        ]
        return rs.calibrate_panel(dated, "heston", holdout=0).parameters["standard_error"]

    ratio = errors([chain for chain in chains for _ in range(16)]) / errors(chains)
    assert ratio.between(0.6, 1.4).all()  # Were they taken as independent, it would be a quarter.


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_the_scatter_is_the_variance_of_a_persistent_sum(rho):
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(100, 1500, 2))
    series = lfilter([1], [1, -rho], noise, axis=1)[:, 500:]
    found = np.mean([long_run_scatter(scores) for scores in series], axis=0)
    assert found * (1 - rho) ** 2 / 1000 == pytest.approx(np.eye(2), abs=0.2)


@pytest.mark.parametrize("optimizer", [optax.adam(0.03), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_an_optax_optimiser_makes_the_descent(chains, optimizer):
    start = dataclasses.replace(HESTON, diffusion=rs.Heston(0.04, 1.0, 0.06, 0.3, -0.4))
    found = rs.calibrate_panel(chains, start, optimizer=optimizer, holdout=0)
    assert found.rmse_vol < 0.102


def test_an_optimiser_that_stands_still_leaves_the_start(chains):
    start = dataclasses.replace(HESTON, diffusion=rs.Heston(0.04, 1.0, 0.06, 0.3, -0.4))
    found = rs.calibrate_panel(chains, start, optimizer=optax.sgd(0.0), holdout=0)
    assert found.parameters["value"].to_list() == pytest.approx([1.0, 0.06, 0.3, -0.4])
    assert not found.converged


def test_the_options_of_calibrate_apply(chains, fit):
    options = {"fix": {"kappa": 3}, "bounds": {"rho": (-0.5, 0)}, "max_maturity": 1, "holdout": 0}
    found = rs.calibrate_panel(chains[:8], "heston", weights="spread", loss="huber", **options)
    assert found.parameters["status"].to_list() == ["fixed", "", "", "at bound"]
    assert set(found.states["quotes"]) == set(found.filter(chains[8:10])["quotes"]) == {96}
    again = rs.calibrate_panel(chains[8:16], found, penalty=1e6)
    assert again.parameters["value"].to_numpy() == pytest.approx(found.parameters["value"], 1e-3)
    with pytest.raises(ValueError, match="leverage is of one date"):
        rs.calibrate_panel(chains, "heston", leverage="local")


def test_bad_dates_are_named_and_left_out(chains, days):
    table = pd.read_csv(days)
    table.loc[table["date"] == "2024-01-04", "strike"] *= -1
    with pytest.warns(UserWarning, match="Left out 2024-01-04"):
        found = rs.calibrate_panel(table, "heston", holdout=0)
        assert len(found.filter(table)) == len(found.states) == 11
    assert "strike" in found.left_out["2024-01-04"] and "2024-01-04" in str(found)
    with pytest.raises(ValueError, match="was left out"):
        found.model("2024-01-04")
    with pytest.raises(ValueError, match="from 2024-01-02 to 2024-01-17"):
        found.model("2031-01-01")

    quotes = chains[3].quotes
    percent = dataclasses.replace(
        chains[3], quotes=quotes.assign(implied_vol=quotes["implied_vol"] * 100)
    )
    market = [*chains[:3], percent, chains[0], dataclasses.replace(chains[5], date=None)]
    reasons = rs.calibrate_panel(market, "heston", holdout=0).left_out.values()
    assert [x.split()[-1] for x in reasons] == ["date", "have", "unit"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda chains: chains[:1], "too few dates for the 4 parameters"),
        (
            lambda chains: [dataclasses.replace(x, quotes=x.quotes[:1]) for x in chains],
            "0 quotes are left",
        ),
        (lambda chains: "absent.csv", r"1 left out, such as absent\.csv"),
        (
            lambda chains: [
                dataclasses.replace(x, underlying=y) for x, y in zip(chains, "AB", strict=False)
            ],
            "of A and B",
        ),
    ],
)
def test_what_is_no_panel_is_refused(chains, change, message):
    with pytest.raises(ValueError, match=message):
        rs.calibrate_panel(change(chains), "heston")


def test_a_panel_is_saved_and_loaded_whole(chains, fit, tmp_path):
    rs.save_fit(fit, tmp_path)
    loaded = rs.load_fit(tmp_path)
    assert loaded.to_dict() == fit.to_dict() and str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.states, fit.states)
    pd.testing.assert_frame_equal(loaded.filter(chains[30:]), fit.filter(chains[30:]))
    for model in loaded.model(), rs.load_model(tmp_path / "model.json"):
        assert jax.tree.all(jax.tree.map(np.allclose, model, fit.model(chains[29].date)))
    with pytest.raises(ValueError, match="holds a panel"):
        rs.save_fit(rs.calibrate(chains[0], "heston"), tmp_path)
    saved = json.loads((tmp_path / "panel.json").read_text())
    (tmp_path / "panel.json").write_text(json.dumps(saved | {"states": saved["states"][1:]}))
    with pytest.raises(ValueError, match="does not describe a panel"):
        rs.load_fit(tmp_path)


def test_the_command_compares_models_and_a_date_goes_on_to_leverage(chains, days, tmp_path):
    out = tmp_path / "panel"
    job = "calibrate", days, "--panel", "--model", "black-scholes", "heston", "--out", out
    found = rsjax(*job, "--json").json()
    assert found["model"] == "heston" and len(found["states"]) == 12 and len(found["held_out"]) == 2
    assert pd.read_csv(out / "comparison.csv")["model"].to_list() == ["black-scholes", "heston"]
    assert "Best on the dates held out: heston" in (out / "report.html").read_text("utf-8")
    assert rs.load_fit(out / "black-scholes").name == "black-scholes"
    assert "holds a panel" in rsjax("risk", out, days).refusal()

    day = "calibrate", days, "--date", "2024-01-05", "--start", out, "--leverage", "time"
    assert rsjax(*day, "--json").json()["rmse_vol"] <= found["states"][3]["rmse_vol"]


def test_an_interrupted_run_loses_no_saved_fit(days, fit, tmp_path, monkeypatch):
    from rsjax.calibration.panel import comparison

    rs.save_fit(fit, tmp_path)
    fit_dates = comparison.fit_dates

    def interrupted(dates, space, *rest):
        if space.name == "black-scholes":
            raise KeyboardInterrupt
        return fit_dates(dates, space, *rest)

    monkeypatch.setattr(comparison, "fit_dates", interrupted)
    job = "calibrate", days, "--panel", "--model", "heston", "black-scholes", "--out", tmp_path
    assert rsjax(*job).code == 130
    assert len(rs.load_fit(tmp_path).states) == 30
    assert len(rs.load_fit(tmp_path / "heston").states) == 12


def test_a_files_name_stays_text_on_the_page(chains, tmp_path):
    named = [dataclasses.replace(x, source="<script>.csv") for x in chains[:4]]
    rs.write_report(rs.calibrate_panel(named, "heston"), tmp_path / "page.html")
    assert "<script>" not in (page := (tmp_path / "page.html").read_text("utf-8"))
    assert "&lt;script&gt;.csv" in page


@pytest.mark.slow
def test_the_accelerators_sizes_give_the_same_fit(chains, fit, as_on_a_gpu):
    found = rs.calibrate_panel(chains[:30], "heston", single_precision=True, holdout=0)
    assert found.parameters["value"].to_numpy() == pytest.approx(fit.parameters["value"], 1e-3)


@pytest.mark.slow
def test_two_regimes_fit_years_of_spx(shared):
    file = shared / "market" / "daily" / "spx_grids_2006-2008.csv.gz"
    found = rs.calibrate_panel(file, "rs-bates", max_maturity=2, min_delta=0.02, holdout=0)
    assert len(found.states) == 543 and found.rmse_vol < 1.1
    crisis = found.probabilities[1]
    assert crisis[:"2007-06"].mean() < 0.05 < 0.3 < crisis["2008-10":].mean()
