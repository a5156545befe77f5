import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax._numerics.loops import repeat, total
from rsjax.execution import hardware

X = jnp.array([0.3, 0.7])


def summed(x, count):
    def term(i, x, count):
        return jnp.where(i < count, jnp.sin(x * i) * x.sum(), 0)

    return total(term, count, x, x, count).prod()


def unrolled_sum(x, count):
    return sum(jnp.where(i < count, jnp.sin(x * i) * x.sum(), 0) for i in range(12)).prod()


def repeated(x, count):
    return repeat(lambda i, y: jnp.where(i < count, jnp.sin(y) + x, y), x, count, 100).prod()


def unrolled_repeat(x, count):
    y = x
    for i in range(12):
        y = jnp.where(i < count, jnp.sin(y) + x, y)
    return y.prod()


@pytest.mark.parametrize("is_cpu", [True, False])
@pytest.mark.parametrize(("loop", "plain"), [(summed, unrolled_sum), (repeated, unrolled_repeat)])
def test_a_loop_of_traced_length_transforms_like_the_unrolled_one(loop, plain, is_cpu):
    def everything(function):
        def results(count):
            twice_reversed = jax.jacrev(jax.grad(function))(X, count)
            return *jax.value_and_grad(function)(X, count), twice_reversed

        with hardware.as_accelerator(not is_cpu):
            return jax.jit(jax.vmap(results))(jnp.array([0, 3, 12]))

    for found, expected in zip(everything(loop), everything(plain), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)
