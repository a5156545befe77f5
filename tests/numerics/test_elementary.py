import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax._numerics import elementary as el

RNG = np.random.default_rng(0)
COMPLEX = 10 ** RNG.uniform(-12, 2, 2000) * np.exp(1j * RNG.uniform(-np.pi, np.pi, 2000))


@pytest.mark.parametrize(
    ("tuned", "plain", "points"),
    [
        (el.exp, jnp.exp, COMPLEX),
        (el.expm1, jnp.expm1, COMPLEX),
        (el.log1p, jnp.log1p, COMPLEX),
        (el.sqrt, jnp.sqrt, COMPLEX),
        (el.reciprocal, lambda z: 1 / z, COMPLEX),
        (el.cis, lambda x: jnp.exp(1j * x), COMPLEX.real * 1e6),
    ],
)
def test_a_tuned_function_and_its_derivative_match_the_library(tuned, plain, points):
    def with_slope(function):
        return jax.jit(lambda x: jax.jvp(function, (x,), (x,)))(points)

    (value, slope), (expected, expected_slope) = with_slope(tuned), with_slope(plain)
    np.testing.assert_allclose(value, expected, rtol=4e-15)
    assert np.all(np.abs(slope - expected_slope) <= 1e-14 * np.abs([expected_slope, points]).max(0))


def test_only_a_cpus_program_has_the_tuned_forms():
    traced = jax.jit(lambda x: el.keep(el.exp(x))).trace(np.ones(8, complex))
    cpu, cuda = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda"))
    assert "round_nearest_even" in cpu and "barrier" in cpu
    assert "round_nearest_even" not in cuda and "barrier" not in cuda


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_value_that_is_kept_is_computed_in_one_kernel(dtype):
    def products(keep):
        def readers(x):
            value = keep(el.polynomial(x, np.arange(2.0, 22.0).tolist()))
            return value + 1, (value - 2)[1:], (value + 3)[:, 1:]

        return jax.jit(readers).lower(np.ones((4, 8), dtype)).compile().as_text().count("multiply(")

    assert products(el.keep) < 25 < products(lambda x: x)
