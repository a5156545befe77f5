import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsjax._numerics.adjoint import weighted_product
from rsjax.execution.tracing import forward_only

X = jnp.array([0.3, 0.7, 0.4])
Z = jnp.array([0.5 + 1j, 0.2 - 0.3j])
# Stretches have 8 steps. The second element stops early.
MOST, COUNTS = 20, jnp.array([[1, 1], [8, 3], [9, 8], [20, 11]])


def step(inputs, counts, i, vector):
    (rate, z), (first, second) = inputs, vector
    length = jnp.where(i < counts, 1 / (3 + i), 0)
    moved = first + length * z * second, second * (1 - length * rate**2) + length * first
    return length * rate * z, moved


@jax.custom_jvp
def share(length):
    return length


# As in `hyperbolic`, each order of derivative takes its own scale.
share.defjvp(lambda x, move: (share(x[0]) + 0.3, 0 * move[0]))


def rescaled_step(inputs, counts, i, vector):
    log, moved = step(inputs, counts, i, vector)
    scale = share(inputs[0] / 5)
    return log + scale, tuple(x * jnp.exp(-scale) for x in moved)


def swept(x, counts):
    weights = x[2] * Z, jnp.ones_like(Z)
    log, factor = weighted_product(rescaled_step, (x[0], x[1] * Z), counts, weights, counts, MOST)
    return (jnp.exp(log) * factor * Z).real.sum()


def plain(x, counts):
    def turn(vector, i):
        log, moved = step((x[0], x[1] * Z), counts, i, vector)
        return tuple(jnp.exp(log) * y for y in moved), None

    first, second = jax.lax.scan(turn, (jnp.ones_like(Z),) * 2, jnp.arange(MOST))[0]
    return ((x[2] * Z * first + second) * Z).real.sum()


def assert_alike(transform, over=jax.lax.map):
    found, expected = (
        jax.jit(lambda f=f: over(lambda counts: transform(f)(X, counts), COUNTS))()
        for f in (swept, plain)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_those_of_the_plain_loop(outer, inner):
    assert_alike(lambda f: outer(inner(f)))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jacfwd, jax.grad])
def test_a_batch_of_unequal_lengths_is_the_plain_loop(transform):
    assert_alike(transform, lambda f, counts: jax.vmap(f)(counts))


def test_a_scan_keeps_the_rules_for_reverse_mode():
    def over_counts(f):
        return lambda x: jax.lax.map(lambda counts: f(x, counts), COUNTS).sum()

    found, expected = (jax.jit(jax.jacrev(jax.grad(over_counts(f))))(X) for f in (swept, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


def test_forward_mode_follows_the_sweep_itself():
    with forward_only():
        assert_alike(lambda f: jax.jacfwd(jax.jacfwd(f)))
