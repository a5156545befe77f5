import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs
from tests.cases import market_greeks
from tests.methods.grid.peers import DAYS, quantlib_american, quantlib_barrier, random_model

MODEL = rs.Model(rs.BlackScholes(0.2), rate=0.05, dividend=0.0)


def assert_greeks(found, error, peer, **shares):
    """Each is within a share of its largest value of what bumping `peer` gives, and says so."""

    def at(spot=0.0, sigma=0.0, rate=0.0, days=0):
        return peer(spot, DAYS + days, 0.2 + sigma, 0.05 + rate)

    h, k = 0.05, 1e-3
    bumped = {
        "delta": (at(h) - at(-h)) / (2 * h),
        "gamma": (at(h) - 2 * at() + at(-h)) / h**2,
        "vega": (at(0, k) - at(0, -k)) / (2 * k),
        "volga": (at(0, k) - 2 * at() + at(0, -k)) / k**2,
        "vanna": (at(h, k) - at(h, -k) - at(-h, k) + at(-h, -k)) / (4 * h * k),
        "rho": (at(rate=1e-4) - at(rate=-1e-4)) / 2e-4,
        "theta": (at(days=-1) - at(days=1)) * DAYS / 2,
    }
    for name, exact in bumped.items():
        tolerance = shares.get(name, 1e-3) * np.abs(exact).max()
        assert_allclose(getattr(found, name), exact, atol=tolerance, rtol=0, err_msg=name)
        gap, stated = np.abs(getattr(found, name) - exact), getattr(error, name)
        assert np.all(gap <= 2 * stated + tolerance / 4) and np.all(stated < 20 * tolerance), name


def test_american_greeks_match_quantlib():
    spots = np.array([70, 82, 90, 100, 120.0])

    def peer(move, days, sigma, rate):
        return quantlib_american(spots + move, 100, days, -1, sigma, rate, 0.0)

    found, error = market_greeks(MODEL, rs.American(100, 1, "put"), spots)
    assert_greeks(found, error, peer, gamma=3e-3, vanna=5e-3, volga=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("knock", ["down-and-out", "up-and-in"])
def test_barrier_greeks_match_quantlib(knock):
    barrier = 90.0 if knock == "down-and-out" else 125.0
    spots = np.array([90.1, 95, 100, 120, 124.9])

    def peer(move, days, sigma, rate):
        return quantlib_barrier(knock, barrier, spots + move, 100, days, 1, sigma, rate, 0.0)

    found, error = market_greeks(MODEL, rs.Barrier(100, 1, "call", barrier, knock), spots)
    assert_greeks(found, error, peer, gamma=3e-3, vanna=3e-3, volga=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "method"),
    [
        (rs.American(105, 1, "put"), rs.Grid()),
        (rs.Barrier(95, 1, "call", 130, "up-and-out", 6), rs.Grid()),
        (rs.Bermudan(105, 1, "put", [0.3, 0.7]), rs.Lattice(400)),
    ],
    ids=["grid-american", "grid-barrier", "lattice-bermudan"],
)
def test_every_gradient_matches_a_bump(contract, method):
    curves = rs.Curves([0.45, 2], [0.98, 0.9], [1.0, 1.06])
    inputs = random_model(1, 2, curves), contract, jnp.array(100.0)
    both = jax.jit(jax.value_and_grad(lambda inputs: rs.price(*inputs, method)))
    leaves, tree = jax.tree.flatten(inputs)
    rng = np.random.default_rng(0)
    for i, slope in enumerate(jax.tree.leaves(both(inputs)[1])):
        move = 2e-3 * leaves[i] * rng.uniform(0.5, 1, leaves[i].shape)
        up, down = (
            both(tree.unflatten([*leaves[:i], leaves[i] + side * move, *leaves[i + 1 :]]))[0]
            for side in (1, -1)
        )
        close = (
            {"rtol": 5e-3, "atol": 1e-5}
            if isinstance(method, rs.Grid)
            else {"rtol": 0.05, "atol": 3e-4}
        )
        assert_allclose((slope * move).sum(), (up - down) / 2, **close, err_msg=str(i))


@pytest.mark.slow
def test_reverse_mode_under_vmap_matches_a_bump():
    def price(speed):
        generator = speed * jnp.array([[-1, 1], [0.5, -0.5]])
        model = rs.Model(rs.BlackScholes([0.15, 0.4]), generator=generator, rate=0.05)
        return rs.price(model, rs.American(100, 1, "put"), 100, rs.Grid(nodes=128, steps=16))

    prices, slopes = jax.jit(jax.vmap(jax.value_and_grad(price)))(jnp.array([1.95, 2, 2.05]))
    assert_allclose(slopes[1], (prices[2] - prices[0]) / 0.1, rtol=2e-3)
