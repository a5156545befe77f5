"""The bias of the time steps is in the error where it exists, and only there."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rsjax as rs

slow = pytest.mark.slow
# At five strikes they share their program with the reference prices.
CALLS = rs.European([70.0, 100.0, 140.0, 70.0, 100.0], 5.0)
HESTON = rs.Model(rs.Heston(0.04, 2.0, 0.04, 0.5, -0.7))
EVENTFUL = rs.Model(
    rs.Heston(0.03, 3.0, [0.03, 0.12], 0.8, -0.7),
    generator=[[-1, 1], [3, -3]],
    jumps=rs.MertonJumps(rs.CIR(2.0, 1.0, 1.0, 2.0), -0.1, 0.1),
)
SKEWED = rs.Leverage([0.4, 1], [[1.8, 1, 0.6], [1.5, 0.8, 0.7]], spots=[70, 100, 130])
LOCAL = rs.Model(rs.BlackScholes(0.25), leverage=SKEWED)
KNOCK_OUT = rs.Barrier(100, 1.0, "call", [110.0, 130.0], "up-and-out")


def misses(model, contract, seeds=12, **settings):
    """The root mean square of the true errors, over that of the stated ones."""
    runs = [rs.MonteCarlo(seed=seed, **settings) for seed in range(seeds)]
    price, error = np.moveaxis([rs.estimate(model, contract, 100.0, x) for x in runs], 1, 0)
    miss = price - np.asarray(rs.price(model, contract, 100.0))
    return np.sqrt(np.mean(miss**2, axis=0) / np.mean(error**2, axis=0))


@pytest.mark.parametrize(
    ("model", "contract", "settings"),
    [
        *((HESTON, CALLS, {"steps": x, "paths": 50_000}) for x in (1, 4, 16)),
        pytest.param(HESTON, CALLS, {"paths": 50_000}, marks=slow),
        pytest.param(HESTON, CALLS, {"steps": 16, "paths": 2**15, "sobol": True}, marks=slow),
        *(pytest.param(EVENTFUL, CALLS, {"steps": x}, marks=slow) for x in (4, 12)),
        *(pytest.param(HESTON, KNOCK_OUT, {"steps": x}, marks=slow) for x in (8, None)),
        *(pytest.param(LOCAL, rs.European(70, 1.0), {"steps": x}, marks=slow) for x in (4, None)),
    ],
)
def test_the_stated_error_is_the_size_of_the_true_one(model, contract, settings):
    ratios = misses(model, contract, **settings)
    # Where a strike's bias happens to vanish, the noise of measuring it is still counted.
    assert np.min(ratios) > 0.2 and 0.5 < np.max(ratios) < 1.6, ratios


def test_long_steps_add_nothing_where_they_are_exact():
    """With no volatility of variance, one step integrates the variance exactly."""
    still = rs.Model(rs.Heston(0.02, 2.0, 0.06, 0.0, 0.0))
    found = rs.estimate(still, CALLS, 100.0, rs.MonteCarlo(50_000, steps=1))
    np.testing.assert_allclose(found.price, rs.price(still, CALLS, 100.0), atol=1e-5)
    assert found.error.max() < 1e-5


@slow
def test_the_pilot_changes_neither_a_price_nor_its_gradient():
    model, method = HESTON, rs.MonteCarlo(2000, 8)

    def both(price):
        found = jax.value_and_grad(price)(model, rs.European(100, 1.0), 100.0, method)
        return ravel_pytree(found)[0]

    with_pilot = both(lambda *given: rs.estimate(*given).price)
    np.testing.assert_allclose(with_pilot, both(rs.price), rtol=1e-5, atol=1e-9, equal_nan=False)
