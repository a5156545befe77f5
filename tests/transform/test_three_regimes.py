"""Heston with three regimes runs every loop and derivative rule of our own at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsjax as rs

GENERATOR = [[-1, 0.5, 0.5], [1, -2, 1], [0.5, 0.5, -1]]
RESULTS = {
    "transform": lambda model: rs.characteristic_function(model, 2.0, 1.0).real,
    "price": lambda model: rs.price(model, rs.European(100, 1.0), 100.0),
    "density": lambda model: rs.density(model, 0.05, 1.0),
}


def by_kappa(name):
    def result(kappa):
        heston = rs.Heston(0.04, kappa, [0.02, 0.04, 0.09], 0.5, -0.6)
        return RESULTS[name](rs.Model(heston, generator=GENERATOR, rate=0.03))

    return jax.jit(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["price", "density"])
def test_reverse_mode_gives_the_slope(name):
    result = by_kappa(name)
    expected = (result(2.01) - result(1.99)) / 0.02
    np.testing.assert_allclose(jax.grad(result)(2.0), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "over"), [("price", jax.vmap), ("transform", lambda f: lambda x: jax.lax.map(f, x))]
)
def test_a_hessian_passes_through_vmap_and_scan(name, over):
    result, kappa = by_kappa(name), jnp.array([1.0, 2.0])
    found = jax.hessian(lambda x: over(result)(x).sum())(kappa)
    expected = [(result(x + 0.05) - 2 * result(x) + result(x - 0.05)) / 0.05**2 for x in (1.0, 2.0)]
    np.testing.assert_allclose(found, np.diag(expected), rtol=5e-3, atol=1e-9)
