"""The paths that `simulate` gives, and the random numbers behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.linalg import expm

import rsjax as rs
from rsjax.methods.monte_carlo import randomness
from rsjax.methods.monte_carlo.smoothing import normal_cdf
from rsjax.models.schemes import rough_log
from tests.cases import MODELS

TIMES = np.array([0.0, 0.01, 0.5, 2.0])


def has_mean(samples, mean):
    error = np.std(samples, axis=0) / np.sqrt(len(samples))
    np.testing.assert_array_less(abs(np.mean(samples, axis=0) - np.array(mean)), 4 * error + 1e-12)


@pytest.mark.slow
def test_every_factor_of_the_hybrid_has_its_mean():
    model = MODELS["rs-hybrid"]
    paths = rs.simulate(model, 100.0, TIMES, 30_000, 1)
    assert all(field.shape == (30_000, 4) for field in paths)
    has_mean(paths.spot * paths.discount, 100)
    has_mean(paths.regime, [expm(t * np.array(model.generator))[1, 1] for t in TIMES])
    has_mean(paths.intensity, 0.9 - 0.6 * np.exp(-6.5 * TIMES))
    for samples, start, speed, levels in (
        (paths.variance, 0.02, 5, [0.015, 0.07]),
        (paths.rate, 0.02, 0.1, [0.025, 0.005]),
    ):
        system = np.zeros((3, 3))
        system[:2, :2], system[:2, 2], system[2, 2] = (
            model.generator,
            speed * np.array(levels),
            -speed,
        )
        has_mean(samples, [([0, 1, start] @ expm(t * system))[2] for t in TIMES])


def test_hull_white_is_exact_in_one_step():
    alpha, beta, sigma, maturity = 0.5, 0.04, 0.05, 8.0
    model = rs.Model(rs.BlackScholes(0.2), rate=rs.HullWhite(0.01, alpha, beta, sigma))
    paths = rs.simulate(model, 1.0, [maturity], 100_000, steps=1)
    settled = (1 - np.exp(-alpha * maturity)) / alpha
    variance = (sigma / alpha) ** 2 * (maturity - settled - alpha * settled**2 / 2)
    surprise = -np.log(paths.discount) - beta * maturity - (0.01 - beta) * settled
    has_mean(surprise, 0)
    has_mean(surprise**2, variance)
    has_mean(surprise * paths.rate, (sigma * settled) ** 2 / 2)


@pytest.mark.slow
def test_a_fast_chain_with_curves():
    generator = np.array([[-300, 200, 100], [50, -50, 0], [0, 400, -400]])
    model = rs.Model(
        rs.BlackScholes([0.1, 0.2, 0.4]),
        generator=generator,
        switch_jumps=[[0, -0.01, 0.02], [0.01, 0, 0], [0, -0.005, 0]],
        curves=rs.Curves([2.0], [np.exp(-0.08)], [np.exp(0.02)]),
    )
    paths = rs.simulate(model, 50.0, TIMES, 20_000)
    for regime in range(3):
        has_mean(paths.regime == regime, [expm(t * generator)[0, regime] for t in TIMES])
    has_mean(paths.spot, 50 * np.exp(0.01 * TIMES))
    np.testing.assert_allclose(paths.discount[0], np.exp(-0.04 * TIMES))
    np.testing.assert_allclose(paths.rate, 0.04)
    np.testing.assert_allclose(paths.variance, np.array([0.01, 0.04, 0.16])[paths.regime])


@pytest.mark.slow
def test_a_path_does_not_depend_on_how_many_there_are():
    model = rs.Model(rs.BlackScholes(0.2), jumps=rs.MertonJumps(20, -0.02, 0.05))
    few, many = (rs.simulate(model, 100.0, TIMES, count, 3).spot for count in (7, 1500))
    np.testing.assert_allclose(few, many[:7], rtol=1e-6)


@pytest.mark.parametrize(
    ("times", "paths", "message"),
    [
        ([1, 0.5], 10, "times must be in increasing order"),
        ([-1, 1], 10, "times must be at least 0"),
        ([], 10, "at least one time"),
        ([1], 0, "paths must be at least 1"),
        (np.arange(1000), 10**10, "must fit in memory"),
    ],
)
def test_bad_input(times, paths, message):
    with pytest.raises(ValueError, match=message):
        rs.simulate(MODELS["black-scholes"], 100.0, times, paths, 0)


def test_the_fast_functions_against_the_plain_ones():
    x = np.geomspace(1e-30, 1e30, 5001)
    np.testing.assert_allclose(jax.jit(rough_log)(x), np.log(x), atol=2e-9)
    x = np.linspace(-37, 9, 5001)
    np.testing.assert_allclose(jax.jit(normal_cdf)(x), special.ndtr(x), atol=1e-15, rtol=0)
    np.testing.assert_allclose(jax.jit(normal_cdf)(x), special.ndtr(x), rtol=3e-7)
    tail = np.geomspace(2.0**-32, 0.999, 5001).astype(np.float32)
    centred, quantile = 1 - tail, -special.ndtri(tail.astype(float) / 2)
    found = jax.jit(randomness.normal_quantile)(centred, tail)
    np.testing.assert_allclose(found, quantile, rtol=1e-6)


@pytest.mark.parametrize(
    ("words", "answer"),
    [
        ((0, 0, 0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 4, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_known_answers(words, answer):
    assert tuple(map(int, randomness.threefry(*map(np.uint32, words)))) == answer


def test_normals_reach_past_six_deviations():
    random = randomness.RandomNumbers(np.uint32(0), jnp.arange(2))
    normals = random._draw(np.array([2**31 - 1, 2**31], np.uint32)).normal[0]
    np.testing.assert_allclose(normals, special.ndtri(2.0**-33) * np.array([-1, 1]), rtol=1e-6)


def test_normals_are_normal_and_independent_over_dates_paths_and_seeds():
    draw = jax.jit(
        lambda seed: randomness.RandomNumbers(seed, jnp.arange(50_000)).date_normals(8)[:, 0]
    )
    normals, others = np.asarray(draw(0)), np.asarray(draw(1))
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    series = np.concatenate([normals, np.roll(normals, 1, axis=1), others])
    for power in 1, 2:
        assert abs(np.corrcoef(series**power) - np.eye(24)).max() < 4.5 / np.sqrt(50_000)


def test_scrambled_sobol_points_keep_their_strata():
    units, directions = jnp.arange(256) * randomness.GROUPS + 5, randomness.sobol_directions(8192)
    random = randomness.RandomNumbers(np.uint32(0), units, directions=jnp.asarray(directions))
    draws = jax.jit(lambda: random.step_draws(random.streams(3), jnp.int32(0)))()
    first, second, third = (np.asarray(draw.uniform[0]) for draw in draws)
    assert len(set((third * 256).astype(int))) == 256
    assert len(set(zip((first * 16).astype(int), (second * 16).astype(int), strict=True))) == 256


def test_a_key_may_be_traced_and_a_drift_sets_the_growth_in_each_regime():
    model = rs.Model(rs.BlackScholes([0.1, 0.2]), generator=[[-1, 1], [3, -3]], rate=0.03)
    drift = np.array([0.1, -0.3])

    def last(key):
        return rs.simulate(model, 1.0, [1.0], paths=40_000, key=key, drift=drift).spot[:, 0]

    first, second = map(jax.jit(last), jax.random.split(jax.random.key(0)))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02
    expected = expm(np.asarray(model.generator) + np.diag(drift))[0].sum()
    assert first.mean() == pytest.approx(expected, abs=4 * float(first.std()) / 200)
