import jax
import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear

from rsjax._numerics.least_squares import Quadratic, bounded_step, corrected, next_step

JACOBIAN, RESIDUAL = np.split(np.random.default_rng(0).standard_normal((20, 5)), [4], axis=1)
RESIDUAL, WIDE = RESIDUAL.ravel(), np.full(4, 5.0)
bounded_step, next_step = jax.jit(bounded_step), jax.jit(next_step)


def quadratic(jacobian=JACOBIAN, residual=RESIDUAL, below=-WIDE, above=WIDE):
    normal = jacobian.T @ jacobian
    return Quadratic(residual @ residual, jacobian.T @ residual, normal, below, above)


def test_a_step_that_meets_a_bound_is_the_bounded_least_squares_solution():
    free = np.linalg.lstsq(JACOBIAN, -RESIDUAL)[0]
    below, above = -WIDE, WIDE.copy()
    (below if free[0] < 0 else above)[0] = free[0] / 2
    step = bounded_step(quadratic(below=below, above=above), 0.0)
    expected = lsq_linear(JACOBIAN, -RESIDUAL, (below, above), method="bvls")
    np.testing.assert_allclose(step.move, expected.x, atol=1e-10)
    assert step.predicted == pytest.approx(RESIDUAL @ RESIDUAL - 2 * expected.cost)


def test_unknowns_that_only_count_together_still_reach_an_exact_fit():
    alike = 1e4 * JACOBIAN[:, [0, 0, 0, 1]]
    residual = alike @ np.full(4, 1e-12)
    move = bounded_step(quadratic(alike, residual), 1e-6).move
    np.testing.assert_allclose(alike @ move, -residual, rtol=1e-6)


def test_a_correction_gives_the_step_for_the_residuals_that_were_found():
    first, surprise = quadratic(), np.linspace(0, 1, 20)
    step = bounded_step(first, 0.3)
    landed = RESIDUAL + JACOBIAN @ step.move + surprise
    damped = np.vstack([JACOBIAN, np.sqrt(0.3 * first.cost) * np.eye(4)])
    expected = np.linalg.lstsq(damped, -np.pad(RESIDUAL + surprise, (0, 4)))[0]
    found = jax.jit(corrected)(first, step, JACOBIAN.T @ landed)
    np.testing.assert_allclose(found.move, expected, atol=1e-10)


def test_heavy_damping_does_not_pass_for_a_minimum_nor_does_an_infinite_cost():
    assert not next_step(quadratic(), 1e9, 0.0, 0.0, 1e-5)[1]
    assert not next_step(quadratic()._replace(cost=np.float64(np.inf)), 0.1, 0.0, 0.0, 1e-5)[1]


def test_rosenbrocks_valley_is_followed_to_a_bound():
    def residual(x):
        return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]

    start, lower, upper = np.array([-1.2, 1, -1, 0.3]), -WIDE, np.array([5, 5, 5, 0.4])
    point, damping, gain, predicted = start, 0.2, 0.0, 0.0
    for _ in range(100):
        jacobian = np.imag(np.transpose([residual(point + x) for x in 1e-20j * np.eye(4)])) / 1e-20
        here = quadratic(jacobian, residual(point), lower - point, upper - point)
        step, converged = next_step(here, damping, gain, predicted, 1e-10)
        if converged:
            break
        trial, damping, predicted = point + step.move, float(step.damping), float(step.predicted)
        gain = float(here.cost - np.sum(residual(trial) ** 2))
        point = np.asarray(trial) if gain > 0 else point
    expected = least_squares(residual, start, bounds=(lower, upper), ftol=1e-14).x
    assert converged and point[3] == pytest.approx(0.4, abs=1e-15)
    np.testing.assert_allclose(point, expected, atol=1e-5)
