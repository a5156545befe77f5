"""The leverage function, its file, and leverage in time alone."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline
from scipy.linalg import expm

import rsjax as rs
from rsjax.methods import METHODS

TIME = rs.Leverage([0.25, 0.5, 1.0], [1.4, 0.6, 1.1])
LOCAL = rs.Leverage([0.5, 1], [[1.6, 1.3, 1, 0.8], [1.2, 1.1, 1, 0.9]], [70, 90, 100, 125])
GENERATOR = np.array([[-1.0, 1], [3, -3]])
OPTIONS = rs.European(np.array([80.0, 100, 120]), 0.75)


def regimes(speed=1.0, **more):
    """A model that runs `speed` times as fast as the one with a speed of 1."""
    return rs.Model(
        rs.BlackScholes(np.sqrt(speed) * np.array([0.15, 0.3])),
        generator=speed * GENERATOR,
        jumps=rs.MertonJumps(speed * 0.8, -0.1, 0.12),
        switch_jumps=[[0, -0.05], [0.02, 0]],
        rate=0.04,
        dividend=0.01,
        **more,
    )


# The mean of L^2 up to 0.75.
SPEED = (1.4**2 + 0.6**2 + 1.1**2) / 3


def test_a_period_includes_its_end_and_the_last_goes_on():
    found = TIME([0, 0.25, 0.25 + 1e-15, 0.2501, 1.0, 30.0], 100.0)
    np.testing.assert_allclose(found, [1.4, 1.4, 1.4, 0.6, 1.1, 1.1])
    assert TIME(0.3, np.ones((2, 5))).shape == (2, 5)


def test_in_the_price_it_is_hermites_cubic_and_level_beyond():
    x, y = np.log(LOCAL.spots), np.log(LOCAL.values[0])
    spline = CubicHermiteSpline(x, y, np.gradient(y, x) * [0, 1, 1, 0])
    spots = np.linspace(0, 200, 101)
    expected = np.exp(spline(np.log(np.clip(spots, 70, 125))))
    np.testing.assert_allclose(LOCAL(0.5, spots), expected, rtol=1e-12)
    np.testing.assert_allclose(LOCAL([[0.1], [0.7]], LOCAL.spots), LOCAL.values, rtol=1e-12)


@pytest.mark.parametrize("leverage", [TIME, LOCAL])
def test_a_file_keeps_every_bit(leverage, tmp_path):
    model = regimes(leverage=jax.tree.map(lambda x: x * np.pi / 3, leverage))
    rs.save_model(model, tmp_path / "model.json")
    opened = rs.load_model(tmp_path / "model.json")
    assert jax.tree.all(jax.tree.map(np.array_equal, opened, model))
    assert f"{leverage.kind} leverage" in model._repr_html_()
    assert model.table().equals(regimes().table())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rs.Leverage([1, 0.5], [1, 1]), "times must be in increasing order"),
        (lambda: rs.Leverage([1], [0.0]), "values must be above 0"),
        (lambda: rs.Leverage([1], [[1, 2]]), "`spots` must be given"),
        (lambda: rs.Leverage([1, 2], [[1, 2]], [90, 100]), "a row for each of the 2 times"),
        (lambda: rs.Leverage([1], [[1, 2]], [90, 100, 110]), "spots must have the shape"),
        (lambda: rs.Leverage([1], [[1, 2]], [100, 90]), "spots must be in increasing order"),
        (lambda: regimes(leverage="local"), "must be a Leverage"),
        (lambda: dataclasses.replace(regimes(leverage=TIME), rate=[0, 0.1]), "one number each"),
        (lambda: rs.Model(rs.Heston(0.04, 1, 0.04, 0.5, 0), leverage=LOCAL), "random variance"),
        (lambda: rs.moments(regimes(leverage=LOCAL), 1.0), "depends on the spot"),
        (lambda: rs.density(regimes(leverage=LOCAL), 0.0, 1.0), "depends on the spot"),
        (lambda: rs.regime_probabilities(regimes(leverage=LOCAL), 1.0), "depends on the spot"),
        (lambda: rs.characteristic_function(regimes(leverage=LOCAL), 1, 1), "on the spot"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize("leverage", [TIME, LOCAL])
def test_a_method_that_would_ignore_leverage_refuses_by_name(leverage):
    ignorant = [make for make in METHODS.values() if f"{leverage.kind} leverage" not in make.takes]
    assert rs.Lattice in ignorant
    model = rs.Model(rs.BlackScholes([0.1, 0.2]), generator=GENERATOR, leverage=leverage)
    for make in ignorant:
        with pytest.raises(ValueError, match=f"{make.__name__} cannot .* leverage"):
            rs.price(model, OPTIONS, 100.0, make())


def test_leverage_in_time_is_the_model_at_its_mean_speed():
    levered, faster = regimes(leverage=TIME), regimes(SPEED)
    for found in (
        lambda model: rs.price(model, OPTIONS, 100.0),
        lambda model: rs.characteristic_function(model, np.array([0, 3, -1j]), 0.75),
    ):
        np.testing.assert_allclose(found(levered), found(faster), atol=1e-6)
    expected = expm(GENERATOR * SPEED * 0.75)[0]
    np.testing.assert_allclose(rs.regime_probabilities(levered, 0.75), expected, atol=1e-10)


@pytest.mark.slow
def test_the_knots_come_nearer_as_time_passes():
    model = rs.Model(rs.BlackScholes(0.2), rate=0.04, leverage=TIME)
    found = rs.greeks(model, OPTIONS, 100.0)
    # The pricing equation, with today's variance.
    diffusion = (0.2 * 1.4 * 100) ** 2 / 2 * found.gamma
    expected = 0.04 * (found.price - 100 * found.delta) - diffusion
    np.testing.assert_allclose(found.theta, expected, rtol=1e-6)
    assert found.parameters.leverage is None


@pytest.mark.slow
def test_hestons_variance_runs_on_the_same_clock():
    def heston(speed, **more):
        diffusion = rs.Heston(0.04 * speed, 2 * speed, 0.06 * speed, 0.6 * speed, -0.7)
        return rs.Model(diffusion, rate=0.04, **more)

    levered, faster = heston(1.0, leverage=TIME), heston(SPEED)
    for found in (
        lambda model: rs.price(model, OPTIONS, 100.0),
        lambda model: rs.density(model, np.array([-0.3, 0, 0.1]), 0.75),
        lambda model: np.array(rs.moments(model, 0.75)),
    ):
        np.testing.assert_allclose(found(levered), found(faster), atol=1e-6)
