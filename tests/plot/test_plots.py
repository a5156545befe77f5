"""Each plot draws the right numbers, on the axes that it is given."""

import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import rsjax as rs
from tests.fits import MODEL, made_up_fit

FLAT = rs.Model(rs.BlackScholes(0.25), rate=0.05, dividend=0.01)


@pytest.fixture
def ax():
    settings = dict(matplotlib.rcParams.copy().items()) | {"backend": None}
    yield (axes := Figure().subplots())
    axes.figure.savefig(io.BytesIO(), format="svg")
    assert dict(matplotlib.rcParams.copy().items()) | {"backend": None} == settings


def test_black_scholes_is_flat(ax):
    assert rs.plot.smile(FLAT, [0.02, 5], spot=100, ax=ax) is ax
    rs.plot.term_structure(FLAT, [0.1, 1], ax=(other := Figure().subplots()))
    assert len(ax.lines) == 2
    for line in (*ax.lines, *other.lines):
        np.testing.assert_allclose(line.get_ydata(), 0.25, atol=1e-5)
    rs.plot.surface(FLAT, ax=(other := Figure().subplots()))
    assert 0.24 <= other.collections[0].levels.min() < other.collections[0].levels.max() <= 0.26


def test_a_price_too_small_to_trust_leaves_a_gap(ax):
    rs.plot.smile(FLAT, 0.1, strikes=[1, 3, 100], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.25, 0.25, np.nan], atol=1e-6)


def test_a_smile_has_its_quotes_spread_and_fit(ax):
    fit = made_up_fit(text=r"$\nonsense$")
    rs.plot.smile(fit, 0.45, ax=ax)
    bars, dots, line = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(bars.reshape(-1, 3)[:, :2] - dots[:, None], [[-0.004, 0.002]] * 5)
    np.testing.assert_allclose(line - dots, 0.001)
    assert ax.get_legend().texts[0].get_text() == r"\$\nonsense\$ (0.5y)"


def test_the_term_structure_is_taken_at_the_forward(ax):
    rs.plot.term_structure(made_up_fit(strikes=4), ax=ax)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], [[0.2] * 3, [0.201] * 3])


def test_the_map_has_a_cell_for_each_quote(ax):
    rs.plot.fit(made_up_fit(miss=-0.02), ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), [-2] * 15)


def test_the_forecast_of_the_regime(ax):
    rs.plot.regimes(MODEL, horizon=2, ax=ax)
    time, chance = ax.collections[0].get_paths()[0].vertices.T
    assert time.max() == 2
    np.testing.assert_allclose(chance[chance > 0], -np.expm1(-4.5 * time[chance > 0]) / 9)


def test_paths_and_prices_take_the_colour_of_the_regime(ax):
    spot, regime = np.array([[1.0, 2, 3, 4]]), np.array([[0, 0, 1, 1]])
    rs.plot.paths(SimpleNamespace(spot=spot, regime=regime), [0, 1, 2, 3], ax=ax)
    days = pd.date_range("2020-01-01", periods=4)
    fit = SimpleNamespace(smoothed=pd.DataFrame(np.eye(2)[regime[0]], days), prices=spot[0])
    rs.plot.regimes(fit, show="prices", ax=ax)
    for lines in ax.collections:
        assert [run[:, 1].tolist() for run in lines.get_segments()] == [[1, 2], [2, 3, 4]]
        assert tuple(map(to_hex, lines.get_colors())) == rs.plot.COLOURS[:2]


def test_only_the_finite_edges_of_an_exercise_region_are_drawn(ax):
    lower, upper = np.array([[0, np.nan], [0, 120]]), np.array([[80, np.nan], [90, np.inf]])
    rs.plot.exercise_boundary(SimpleNamespace(times=[0, 1], lower=lower, upper=upper), ax=ax)
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines], [[80, 90], [np.nan, 120]]
    )


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: rs.plot.smile(FLAT, 0), "maturity must be above 0"),
        (lambda: rs.plot.smile("quotes.csv"), "source must be a Model, a Chain or a Calibration"),
        (lambda: rs.plot.smile(made_up_fit(), spot=1), "spot applies only to a Model"),
        (lambda: rs.plot.smile(made_up_fit(), ax=Figure().subplots(2)), "one matplotlib Axes"),
        (lambda: rs.plot.fit(made_up_fit().chain), "source must be a Calibration"),
        (lambda: rs.plot.surface(made_up_fit(expiries=1)), "two maturities"),
        (lambda: rs.plot.regimes(MODEL, show="prices"), "fit_returns"),
    ],
)
def test_bad_input(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
