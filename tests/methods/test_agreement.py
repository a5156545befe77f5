"""Every method on every model and contract that it claims, gradients included.

The default method of each pair is the standard for the others. Its own gradient is checked against
differences of its prices. QUICK covers each part of a model, each contract and each method, and
the rest of the product is slow.
"""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rsjax as rs
from rsjax._core.pytree import Node
from rsjax.methods import METHODS
from tests import cases

SPOT = 100.0
TWO = cases.CASES["costabile-table10-regime0"].model
PLAIN = cases.MODELS["black-scholes"]
MODELS = cases.MODELS | {
    "rs-black-scholes": TWO,
    "kou": replace(PLAIN, jumps=rs.KouJumps(1.0, 0.3, 0.05, 0.1)),
    "vg": replace(PLAIN, jumps=rs.VarianceGamma(0.1, 0.3, -0.15)),
    "nig": replace(PLAIN, jumps=rs.NormalInverseGaussian(15.0, -5.0, 0.3)),
    "cash-dividends": replace(PLAIN, cash_dividends=rs.CashDividends([0.3, 1.3], [2.0, 2.0])),
    "time-leverage": replace(PLAIN, leverage=rs.Leverage([0.3, 1.0], [1.3, 0.9])),
    "local-leverage": replace(PLAIN, leverage=rs.Leverage([1.0], [[1.4, 1, 0.8]], [70, 100, 130])),
}
CONTRACTS = {
    "european": rs.European(103.0, 0.8, "put"),
    "digital": rs.Digital(103.0, 0.8),
    "american": rs.American(103.0, 0.8, "put"),
    "bermudan": rs.Bermudan(103.0, 0.8, "put", dates=4),
    "barrier": rs.Barrier(103.0, 0.8, barrier=85.0, knock="down-and-out"),
    "discrete-barrier": rs.Barrier(103.0, 0.8, "put", barrier=112.0, knock="up-and-in", dates=4),
    "asian": rs.Asian(103.0, 0.8, dates=4),
    "lookback": rs.Lookback(None, 0.8, "put"),
    "forward-start": rs.ForwardStart(1.03, 0.8, start=0.3),
    "bond": rs.ZeroCouponBond(0.8),
    "bond-option": rs.BondOption(0.85, 0.8, bond_maturity=2.5),
    "path-payoff": rs.PathPayoff(lambda spots: jnp.abs(spots[-1] - spots[0]), 0.8, dates=4),
    "rebate": rs.Barrier(103.0, 0.8, barrier=125.0, knock="up-and-out", rebate=2.0),
    "double-barrier": rs.DoubleBarrier(100.0, 0.8, lower=70.0, upper=150.0, knock="out"),
    "touch": rs.Touch(0.8, lower=85.0, upper=120.0, dates=4),
    "running-asian": rs.Asian(103.0, 0.8, dates=4, past=[98.0, 107.0]),
    "variance-swap": rs.VarianceSwap(0.002, 0.8, dates=4),
    "cash-flows": rs.CashFlows(lambda spots: jnp.abs(spots - 100), 0.8, dates=4),
    "autocallable": rs.Autocallable(0.8, 4, 100.0, 1.05, 0.02, 0.85, 0.75, memory=True),
}
# What a price or a sensitivity may be off by, as a share of the price, besides the stated errors.
SLACK = {
    "fourier": (1e-9, 1e-5),
    "forward-equation": (1e-5, 1e-3),
    "grid": (1e-5, 2e-3),
    "monte-carlo": (2e-3, 2e-2),
    "lattice": (1e-3, 2e-2),
    "fft": (1e-9, 1e-5),
    "occupation-time": (1e-9, 1e-5),
    "fixed-point": (1e-9, 1e-4),
    "saddlepoint": (1e-9, 1e-3),
}
SETTINGS = {name: make() for name, make in METHODS.items()}
SETTINGS["forward-equation"] = rs.ForwardEquation(nodes=200, steps=40)
QUICK = {
    *(("rs-black-scholes", "european", x) for x in set(METHODS) - {"forward-equation"}),
    ("local-leverage", "digital", "forward-equation"),
    ("rs-hybrid", "variance-swap", "fourier"),
    ("rs-curves", "bond", "fourier"),
    ("rs-cir-rate", "bond", "fourier"),
    ("rs-black-scholes", "bond-option", "fourier"),
    ("cash-dividends", "american", "grid"),
    ("time-leverage", "bermudan", "grid"),
    ("rs-switch-jumps", "rebate", "grid"),
    ("kou", "double-barrier", "grid"),
    ("black-scholes", "touch", "grid"),
    ("vg", "running-asian", "monte-carlo"),
    ("nig", "forward-start", "monte-carlo"),
    ("black-scholes", "lookback", "monte-carlo"),
    ("black-scholes", "path-payoff", "monte-carlo"),
    ("black-scholes", "cash-flows", "monte-carlo"),
    ("black-scholes", "autocallable", "monte-carlo"),
    ("rs-merton", "variance-swap", "fourier"),
}


def claimants(model, contract):
    """The methods that apply, the default first."""
    pair = MODELS[model], CONTRACTS[contract]
    return [name for name, make in METHODS.items() if make().unsupported_reason(*pair) is None]


CELLS = [(m, c, method) for m in MODELS for c in CONTRACTS for method in claimants(m, c)]


@functools.lru_cache(maxsize=2)
def pricer(model, contract, method):
    """From relative shifts of the spot and every parameter to (price, error) and the gradient."""
    numbers, rebuild = ravel_pytree((MODELS[model], SPOT))

    def price(shifts, settings=SETTINGS[method]):
        shifted, spot = rebuild(numbers * (1 + shifts))
        return tuple(rs.estimate(shifted, CONTRACTS[contract], spot, settings))

    return jax.jit(jax.value_and_grad(price, has_aux=True)), np.zeros(numbers.size)


@functools.cache
def result(*cell):
    function, zero = pricer(*cell)
    (price, error), gradient = function(zero)
    return float(price), float(error), np.asarray(gradient)


@pytest.mark.parametrize(
    "cell",
    [pytest.param(cell, marks=() if cell in QUICK else pytest.mark.slow) for cell in CELLS],
    ids="/".join,
)
def test_prices_and_gradients_agree(cell):
    model, contract, method = cell
    price, error, gradient = result(*cell)
    assert price > 0 and 0 <= error < 0.2 * price and np.isfinite(gradient).all()
    price_slack, gradient_slack = SLACK[method]
    # The spot's relative shift has several times the effect of any other, and of noise too.
    scale = np.append(np.ones(gradient.size - 1), 4)

    default = claimants(model, contract)[0]
    if method == default:
        function, zero = pricer(*cell)
        direction = np.random.default_rng(0).uniform(-1, 1, zero.size) / scale
        step = 2e-2 if method == "monte-carlo" else 1e-3
        # A small move of a discount factor or a carry is already a large one.
        direction /= np.maximum(np.abs(gradient) / price, 1)
        up, down = (function(sign * step * direction)[0][0] for sign in (1, -1))
        allowed = gradient_slack * price + 10 * error
        assert abs((up - down) / (2 * step) - gradient @ direction) <= allowed
    else:
        standard, standard_error, expected = result(model, contract, default)
        errors = error + standard_error
        if method == "monte-carlo":
            # At a barrier, one seed's gradient has tens of times the noise of its price.
            function, zero = pricer(*cell)
            gradient = np.mean([function(zero, rs.MonteCarlo(seed=n))[1] for n in range(8)], axis=0)
        assert abs(price - standard) <= 4 * errors + price_slack * standard
        allowed = gradient_slack * np.maximum(standard, np.abs(expected)) + 10 * errors * scale
        np.testing.assert_array_less(np.abs(gradient - expected), allowed)


def test_the_quick_cells_cover_every_part_contract_and_method():
    assert set(CELLS) >= QUICK
    used = set()

    def note(node):
        used.add(type(node))
        return False

    for model, contract, method in QUICK:
        jax.tree.leaves((MODELS[model], CONTRACTS[contract], METHODS[method]()), is_leaf=note)
    public = (getattr(rs, name) for name in rs.__all__ if name[0].isupper())
    assert {x for x in public if isinstance(x, type) and issubclass(x, Node)} - used == {rs.Levy}


def test_every_contract_has_a_method_under_every_model():
    assert {cell[:2] for cell in CELLS} == {(m, c) for m in MODELS for c in CONTRACTS}


def test_a_refusal_names_the_methods_that_apply():
    for model, contract, method in {(*cell[:2], m) for cell in CELLS for m in METHODS} - set(CELLS):
        able = ", ".join(METHODS[name].__name__ for name in claimants(model, contract))
        with pytest.raises(ValueError, match=f"cannot price .*: .+ Methods that can: {able}\\.$"):
            rs.price(MODELS[model], CONTRACTS[contract], SPOT, METHODS[method]())
