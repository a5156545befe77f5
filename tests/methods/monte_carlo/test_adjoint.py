"""Paths run backwards give what forward mode gives, on the same random numbers."""

import equinox as eqx
import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.execution.tracing import forward_only
from rsjax.methods.base import for_derivatives

VALUES = np.array([[1.3, 1.0, 0.8], [1.1, 0.9, 1.0]])
QUANTITY = np.array([2.0])


def build(numbers):
    values, sigma, generator = numbers
    return rs.Model(
        rs.BlackScholes(sigma),
        generator=[[-generator, generator], [2.0, -2.0]],
        rate=0.03,
        leverage=rs.Leverage([0.4, 1.0], values, [70.0, 100.0, 130.0]),
        cash_dividends=rs.CashDividends([0.3], [2.0]),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        rs.Autocallable(1.0, 4, 100.0, 1.0, 0.02, 0.8, 0.7, memory=True),
        rs.Lookback(None, 1.0, "put"),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_the_derivative_along_any_direction_and_its_error(contract):
    numbers, spot = (VALUES, np.array([0.15, 0.3]), np.float64(1.0)), np.asarray(100.0)
    random = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: random.uniform(0, 1, x.shape), numbers)
    method = for_derivatives(rs.MonteCarlo(2000, steps=16))
    method, contract = method.prepare(build(numbers), contract, spot)

    def totals(numbers):
        found = method.evaluate(build(numbers), contract, spot)
        return QUANTITY[0] * found.price, QUANTITY[0] * found.deviations

    with forward_only():
        slope, deviations = jax.jit(lambda x, dx: jax.jvp(totals, (x,), (dx,))[1])(
            numbers, direction
        )
    model, move = jax.jvp(build, (numbers,), (direction,))
    moving = eqx.filter(model, eqx.is_inexact_array)
    parts, _ = method.gradient(moving, model, contract, spot, QUANTITY)
    pairs = zip(
        jax.tree.leaves(parts), jax.tree.leaves(eqx.filter(move, eqx.is_inexact_array)), strict=True
    )
    rows = sum(np.tensordot(x, dx, np.ndim(dx)) for x, dx in pairs)
    # Normals are made in single precision, and two programs may round them differently.
    assert rows[0] == pytest.approx(float(slope), rel=1e-5)
    assert np.linalg.norm(rows[1:]) == pytest.approx(np.linalg.norm(deviations), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "diffusion", [rs.BlackScholes([0.15, 0.3]), rs.Heston(0.04, 1.0, [0.03, 0.1], 1.0, -0.6)]
)
def test_a_users_gradient_by_many_numbers_is_that_of_forward_mode(diffusion):
    jumps = rs.MertonJumps([0.5, 2.0], [-0.2, -0.1], [0.15, 0.1])
    model = rs.Model(diffusion, generator=[[-1, 1], [2, -2]], jumps=jumps, rate=0.03)

    def price(model):
        return rs.price(model, rs.Asian(100, 1.0, dates=4), 100.0, rs.MonteCarlo(2000))

    found = jax.grad(price)(model)
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))

    def at(scale):
        return price(model._with(jumps=jumps._with(std=jumps.std * scale)))

    assert found.jumps.std @ jumps.std == pytest.approx(float(jax.jacfwd(at)(1.0)), rel=1e-4)


@pytest.mark.slow
def test_a_totals_gradient_by_a_random_factor_is_that_of_the_price():
    """Feller's condition fails, so steps take both branches of the variance's scheme."""
    model = rs.Model(rs.Heston(0.04, 1.0, 0.04, 1.0, -0.6))
    call, spot, plain = rs.European(100, 1.0), np.asarray(100.0), rs.MonteCarlo(2000, steps=8)
    method, contract = for_derivatives(plain).prepare(model, call, spot)
    numbers = jax.tree.map(lambda _: None, model)._with(diffusion=model.diffusion)
    rows, _ = method.gradient(numbers, model, contract, spot, QUANTITY)

    def at(xi):
        return rs.price(model._with(diffusion=model.diffusion._with(xi=xi)), call, spot, plain)

    expected = QUANTITY[0] * jax.jacfwd(at)(model.diffusion.xi)
    np.testing.assert_allclose(rows.diffusion.xi[0], expected, rtol=1e-4)
