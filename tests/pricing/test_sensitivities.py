import dataclasses

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rsjax as rs
from rsjax.greeks.errors import significance_warning
from rsjax.methods import Method
from tests.cases import MODELS

CALLS = rs.European([80.0, 100.0, 120.0], 0.75)
FINE = rs.Fourier(1e-13)
SWITCHING = rs.Model(
    rs.Heston(0.04, 2.0, [0.03, 0.1], 0.6, -0.6),
    generator=[[-1, 1], [2, -2]],
    regime=[0.8, 0.2],
    jumps=rs.MertonJumps([0.5, 2.0], -0.2, 0.15),
    switch_jumps=[[0, -0.08], [0.03, 0]],
    rate=0.03,
    dividend=0.01,
)


def value(model, contract=CALLS, spot=100.0):
    return np.asarray(rs.estimate(model, contract, spot, FINE).price)


def central(function, step):
    return (function(step) - function(-step)) / (2 * step)


def by_leaf(parameters):
    return np.concatenate([np.reshape(leaf, (3, -1)) for leaf in jax.tree.leaves(parameters)], 1)


def check_parameters(model, contract, found):
    """Against one-sided differences of second order, since a parameter may be at its limit."""
    flat, rebuild = ravel_pytree(model)
    for index, direction in enumerate(np.eye(flat.size) * 2e-5):
        here, near, far = (value(rebuild(flat + n * direction), contract) for n in range(3))
        expected = (4 * near - far - 3 * here) / 4e-5
        np.testing.assert_allclose(found[:, index], expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        SWITCHING,
        MODELS["rs-hybrid"],
        MODELS["rs-cir-rate"],
        MODELS["rs-curves"],
    ],
)
def test_greeks_agree_with_central_differences(model):
    def moved(spot=0.0, volatility=0.0):
        v0 = (np.sqrt(model.diffusion.v0) + volatility) ** 2
        diffusion = dataclasses.replace(model.diffusion, v0=v0)
        return value(dataclasses.replace(model, diffusion=diffusion), spot=100 + spot)

    def with_rate(shift):
        if model.rate is SWITCHING.rate:
            return value(dataclasses.replace(model, rate=model.rate + shift))
        return value(model._with(_rate_shift=shift))

    def later(time):
        """Each date keeps its forward rate."""
        if (curves := model.curves) is not None:
            share = time / curves.maturity[0]
            rolled = (x / x[0] ** share for x in (curves.discount, curves.carry))
            curves = rs.Curves(curves.maturity - time, *rolled)
        calls = rs.European(CALLS.strike, 0.75 - time)
        return value(dataclasses.replace(model, curves=curves), calls)

    expected = {
        "price": moved(),
        "delta": central(moved, 0.01),
        "gamma": central(lambda h: central(lambda k: moved(h + k), 0.01), 0.01),
        "vega": central(lambda h: moved(0, h), 1e-4),
        "vanna": central(lambda h: central(lambda k: moved(k, h), 0.01), 1e-4),
        "volga": central(lambda h: central(lambda k: moved(0, h + k), 2e-4), 2e-4),
        "theta": central(later, 1e-4),
        "rho": central(with_rate, 1e-4),
    }
    found = rs.greeks(model, CALLS, 100.0)
    for name, target in expected.items():
        np.testing.assert_allclose(getattr(found, name), target, rtol=1e-4, err_msg=name)
    assert found.parameters.generator.shape == (3, 2, 2)
    check_parameters(model, CALLS, by_leaf(found.parameters))


EDGES = {
    "no volatility of volatility": {"diffusion": rs.Heston(0.04, 2.0, [0.03, 0.1], 0.0, -0.6)},
    "no mean reversion": {"diffusion": rs.Heston(0.04, 0.0, [0.03, 0.1], 0.3, -0.6)},
    "a constant variance": {"diffusion": rs.Heston(0.04, 0.0, [0.03, 0.1], 0.0, -0.6)},
    "no variance today": {"diffusion": rs.Heston(0.0, 2.0, [0.03, 0.1], 0.3, -0.6)},
    "no jumps": {"jumps": rs.MertonJumps([0.0, 0.0], -0.4, 0.3)},
    "negative rate": {"rate": -0.02},
    "absorbing regime": {"generator": [[-1, 1], [0, 0]]},
    "no switching": {"generator": np.zeros((2, 2)), "regime": [1.0, 0.0]},
    "equal regimes": {
        "diffusion": rs.Heston(0.04, 2.0, [0.05, 0.05], 0.6, -0.6),
        "jumps": rs.MertonJumps([1.0, 1.0], -0.2, 0.15),
        "switch_jumps": np.zeros((2, 2)),
    },
}


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("maturity", [0.05, 3.0])
def test_derivatives_are_right_at_the_edges(edge, maturity):
    model, calls = (
        dataclasses.replace(SWITCHING, **EDGES[edge]),
        rs.European(CALLS.strike, maturity),
    )
    found = rs.greeks(model, calls, 100.0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    check_parameters(model, calls, by_leaf(found.parameters))


@pytest.mark.slow
def test_reverse_mode_agrees_with_forward_mode():
    gradient = jax.jit(jax.grad(lambda model: rs.price(model, CALLS, 100.0).sum()))
    for changes in ({}, *EDGES.values()):
        model = dataclasses.replace(SWITCHING, **changes)
        expected = by_leaf(rs.greeks(model, CALLS, 100.0).parameters).sum(axis=0)
        np.testing.assert_allclose(ravel_pytree(gradient(model))[0], expected, rtol=1e-7, atol=1e-8)


def test_expiry_today_has_the_payoffs_greeks():
    found = rs.greeks(SWITCHING, rs.European([80.0, 90.0, 120.0], 0.0), 100.0)
    assert found.price.tolist() == [20, 10, 0]
    assert found.delta.tolist() == [1, 1, 0]
    assert not by_leaf(found.parameters).any()


@pytest.mark.slow
def test_each_option_of_a_ragged_chain_has_its_own_derivatives():
    model = MODELS["black-scholes"]
    chain = rs.European([90.0, 100.0, 110.0], [0.5, 2.0, 0.5], ["put", "call", "call"])

    def exact(strike, maturity, spot):
        forward, discount = spot * jax.numpy.exp(0.02 * maturity), jax.numpy.exp(-0.03 * maturity)
        return rs.black(0.2, forward, strike, maturity, discount, chain.kind).sum()

    spots = np.full(3, 100.0)
    by_strike, by_maturity = jax.grad(exact, (0, 1))(chain.strike, chain.maturity, spots)
    gradient = jax.grad(lambda contract: rs.price(model, contract, 100.0).sum())(chain)
    np.testing.assert_allclose(gradient.strike, by_strike, rtol=1e-6)
    np.testing.assert_allclose(gradient.maturity, by_maturity, rtol=1e-6)
    np.testing.assert_allclose(rs.greeks(model, chain, 100.0).theta, -by_maturity, rtol=1e-6)
    hessian = jax.hessian(lambda spot: rs.price(model, chain, spot).sum())(spots)
    gamma = jax.hessian(exact, 2)(chain.strike, chain.maturity, spots)
    np.testing.assert_allclose(hessian, gamma, rtol=1e-5)


@pytest.mark.parametrize("kind", [rs.European, pytest.param(rs.Digital, marks=pytest.mark.slow)])
def test_one_pass_gives_what_differentiating_the_price_gives(kind, monkeypatch):
    model = rs.Model(
        rs.BlackScholes([0.15, 0.3]),
        generator=[[-1, 1], [2, -2]],
        rate=0.03,
        cash_dividends=rs.CashDividends([0.3, 3.0], [2.0, 2.0]),
    )
    options = kind([1.0, 90, 104, 99, 120], [0.5, 2, 0.5, 0, 2], ["call", "put"] * 2 + ["call"])
    found = rs.greeks(model, options, 100.0)
    monkeypatch.setattr(rs.Fourier, "derivatives", Method.derivatives)
    plain = jax.jit(lambda: rs.estimate_greeks(model, options, 100.0)[0])()
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        rs.Fourier(1e-3),
        rs.FFT(256),
        rs.OccupationTime(8),
        rs.FixedPoint(steps=8, nodes=256),
        rs.Saddlepoint(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_the_errors_of_a_rough_method_cover_its_greeks(method):
    model = rs.Model(rs.BlackScholes([0.08, 0.5]), generator=[[-2, 2], [5, -5]], rate=0.03)
    (found, error), exact = (
        rs.estimate_greeks(model, CALLS, 100.0, method),
        rs.greeks(model, CALLS, 100.0),
    )
    assert np.abs(found.gamma - exact.gamma).max() > 1e-9
    for name in rs.Greeks._fields[:-1]:
        gap, stated = np.abs(getattr(found, name) - getattr(exact, name)), getattr(error, name)
        assert np.all(gap <= 2 * stated + 1e-8), (name, gap, stated)


def test_a_greek_is_named_if_it_is_lost_in_an_error_that_matters():
    found = rs.Greeks(5.0, 0.5, 0.02, 1e-4, -3.0, 40.0, 0.1, 2.0, None)
    error = rs.Greeks(0.01, 0.01, 0.03, 1e-3, 0.1, 0.5, 0.01, 0.1, None)
    found, error = found._asdict(), error._asdict()
    assert significance_warning(found, error, 100.0).endswith("significant: gamma (0.02 +/- 0.03)")
    assert significance_warning(found, error | {"gamma": 0.005}, 100.0) is None


@pytest.mark.parametrize("contract", [rs.European(100, 1.0), rs.American(100, 1.0, "put")])
def test_prices_that_are_mapped_over_models_can_be_differentiated(contract):
    def price(kappa):
        return rs.price(rs.Model(rs.Heston(0.04, kappa, 0.04, 0.5, -0.6)), contract, 100.0)

    hessian = jax.hessian(lambda kappas: jax.vmap(price)(kappas).sum())
    assert jax.eval_shape(hessian, np.array([1.0, 2.0])).shape == (2, 2)
