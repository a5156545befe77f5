"""64 bits inside a user's `with jax.enable_x64(True)`, where all else is in 32."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, rsjax as rs

def price(sigma):
    with jax.enable_x64(True):
        model = rs.Model(rs.BlackScholes(jnp.asarray(sigma, jnp.float64)))
        return rs.price(model, rs.European(100, 1.0), 100.0, {method}).astype(jnp.float32)

def black(sigma):
    return 100 * jax.scipy.special.erf(sigma / 8**0.5)

for transform in jax.jit, jax.grad, lambda f: jax.grad(jax.jit(f)):
    np.testing.assert_allclose(transform(price)(0.2), transform(black)(0.2), rtol={tolerance})
"""


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        ("rs.Fourier()", 1e-6),
        pytest.param("rs.MonteCarlo(20_000)", 0.02, marks=pytest.mark.slow),
        pytest.param("rs.Grid()", 1e-3, marks=pytest.mark.slow),
    ],
)
def test_a_price_and_its_gradient_are_blacks(method, tolerance):
    line = [sys.executable, "-c", SCRIPT.format(method=method, tolerance=tolerance)]
    subprocess.run(line, env=os.environ | {"JAX_ENABLE_X64": "0"}, check=True)
