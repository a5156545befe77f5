"""Derivatives that are marked unknown are NaN, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax._numerics.piecewise import curvature_of_kinks
from rsjax._numerics.unknown import (
    elementwise_unknown,
    elementwise_unknown_slope,
    marked,
    unknown_curvature,
    unknown_slope,
)

NAN, POINT = np.nan, jnp.array([1.0, 2.0, 3.0])


def plain(x):
    return x.prod() * jnp.array([1.0, 2.0]) + x[0] ** 2


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_slope_is_unknown_only_where_it_is_marked(jacobian):
    def with_mark(x):
        return plain(x) + unknown_slope({"a": x[1], "b": -x[1]}, jnp.array([False, True]))

    np.testing.assert_array_equal(with_mark(POINT), plain(POINT))
    np.testing.assert_array_equal(jax.jit(jacobian(with_mark))(POINT), [[8, 3, 2], [14, NAN, 4]])
    each = jacobian(lambda x: 2 * x + elementwise_unknown_slope(x, x == 2))(POINT)
    np.testing.assert_array_equal(each, np.diag([2, NAN, 2]))


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_curvature_is_unknown_only_between_the_marked_inputs(outer):
    def with_mark(x):
        return plain(x)[0] + unknown_curvature(x[1:])

    def in_a_loop(x):
        return jax.lax.map(with_mark, x[None])[0]

    for function in with_mark, in_a_loop:
        np.testing.assert_array_equal(jax.jacfwd(function)(POINT), [8, 3, 2])
        np.testing.assert_array_equal(jax.grad(function)(POINT), [8, 3, 2])
        expected = [[2, 3, 2], [3, NAN, NAN], [2, NAN, NAN]]
        np.testing.assert_array_equal(jax.jit(outer(jax.grad(function)))(POINT), expected)
        np.testing.assert_array_equal(outer(jax.jacfwd(function))(POINT)[1:, 1:], NAN)


@pytest.mark.parametrize(
    "mark",
    [
        lambda x: unknown_slope(x, x > 2),
        lambda x: unknown_curvature(x, x > 2),
        lambda x: elementwise_unknown(x, jnp.stack([x > 9, x > 2, x > 0])),
    ],
)
def test_a_compiled_function_may_be_mapped_and_then_differentiated(mark):
    cubes = jax.vmap(jax.jit(lambda x: marked(x**3, mark(x)) * jnp.ones(2)))
    found = jax.hessian(lambda x: cubes(x).mean(axis=1).sum())(POINT)
    np.testing.assert_array_equal(np.diag(found), [6, 12, NAN])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_the_kinks_of_too_many_numbers_leave_the_other_second_derivatives_known(outer):
    def total(inputs, _):
        return jnp.abs(inputs[0]).sum()

    def with_kinks(x):
        many = jnp.full(65, x[2])
        return plain(x)[0] + curvature_of_kinks(total, [many], [many / 9], None, jnp.zeros(()))

    expected = [[2, 3, 2], [3, 0, 1], [2, 1, NAN]]
    np.testing.assert_array_equal(jax.jit(outer(jax.grad(with_kinks)))(POINT), expected)
