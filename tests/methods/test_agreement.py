"""The methods on the models and contracts that they claim, called as users call them.

Of the table's cells, `PAIRWISE` holds every pair of a method and a model, of a method and a
contract, and of a model and a contract. `QUICK` holds each of the three once, and the rest is slow.
The default method is the standard for the others, and simulated paths are the standard for it.
"""

import functools
import itertools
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
# Eight calls, as in the tests of each method, whose programs these then share.
STRIKES = np.linspace(94, 108, 8)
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
    "rough-heston": rs.Model(rs.RoughHeston(0.04, 0.3, 0.06, 0.35, -0.7, 0.1), rate=0.03),
}
CONTRACTS = {
    "european": rs.European(STRIKES, 0.8),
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
# The relative shift of a central difference. A small one would magnify noise in grids and paths.
STEP = {"fourier": 1e-3, "forward-equation": 5e-3, "grid": 5e-3, "monte-carlo": 2e-2}
QUICK = [
    ("heston", "european", "fft"),
    ("rs-heston", "european", "saddlepoint"),
    ("rs-merton", "european", "occupation-time"),
    ("rs-three-regimes", "european", "fixed-point"),
    ("rs-hybrid", "bond", "fourier"),
    ("rs-curves", "bond", "fourier"),
    ("rough-heston", "bond", "fourier"),
    ("rs-cir-rate", "bond", "fourier"),
    ("rs-switch-jumps", "variance-swap", "fourier"),
    ("rs-black-scholes", "bond-option", "monte-carlo"),
    ("local-leverage", "digital", "forward-equation"),
    ("black-scholes", "american", "lattice"),
    ("time-leverage", "bermudan", "grid"),
    ("kou", "discrete-barrier", "grid"),
    ("black-scholes", "barrier", "grid"),
    ("black-scholes", "rebate", "grid"),
    ("black-scholes", "double-barrier", "grid"),
    ("black-scholes", "touch", "grid"),
    ("cash-dividends", "forward-start", "monte-carlo"),
    ("vg", "path-payoff", "monte-carlo"),
    ("nig", "cash-flows", "monte-carlo"),
    *(
        ("black-scholes", contract, "monte-carlo")
        for contract in ("asian", "running-asian", "lookback", "autocallable")
    ),
]
QUICK_GREEKS = [
    ("rs-black-scholes", "european", "fft"),
    ("rs-black-scholes", "european", "occupation-time"),
    ("black-scholes", "european", "fixed-point"),
]


@functools.cache
def claimants(model, contract):
    """The methods that apply, the default first."""
    pair = MODELS[model], CONTRACTS[contract]
    return [name for name, make in METHODS.items() if make().unsupported_reason(*pair) is None]


CELLS = [(m, c, method) for m in MODELS for c in CONTRACTS for method in claimants(m, c)]
# Paths seen on a few dates only bound these prices, if that.
BOUNDED = {"american", "bermudan", "barrier", "lookback", "rebate", "double-barrier", "bond-option"}


def pairs(*cells):
    return {pair for cell in cells for pair in itertools.combinations(cell, 2)}


def covering(wanted, chosen):
    """The `chosen` cells and, one by one, the cell that brings most of the pairs still wanted.

    They come in the table's order, where neighbours share a model and so their standards.
    """

    def has_a_close_standard(model, contract, method):
        return (method == claimants(model, contract)[0]) != (contract in BOUNDED)

    chosen, missing = set(chosen), wanted - pairs(*chosen)
    unused = pairs(*CELLS) - pairs(*chosen)
    offers = {cell: pairs(cell) for cell in CELLS}

    def merit(cell):
        return len(offers[cell] & missing), len(offers[cell] & unused), has_a_close_standard(*cell)

    while missing:
        chosen.add(best := max(CELLS, key=merit))
        missing, unused = missing - offers[best], unused - offers[best]
    return [cell for cell in CELLS if cell in chosen]


PAIRWISE = covering(pairs(*CELLS), QUICK)
# Greeks take far longer to compile. These hold each method with each of its contracts.
WITH_GREEKS = covering({cell[1:] for cell in CELLS}, QUICK_GREEKS)


def each_cell(cells, quick):
    marked = [pytest.param(cell, marks=() if cell in quick else pytest.mark.slow) for cell in cells]
    return pytest.mark.parametrize("cell", marked, ids="/".join)


@functools.cache
def estimate(model, contract, method):
    found = rs.estimate(MODELS[model], CONTRACTS[contract], SPOT, METHODS[method]())
    return np.asarray(found.price), np.asarray(found.error)


@functools.lru_cache(maxsize=2)
def paid_on_paths(model, count):
    """What each contract pays on each path, discounted. One that is `BOUNDED` has two bounds."""
    paths = rs.simulate(MODELS[model], SPOT, np.arange(1, 9) / 10, paths=count)
    spots, discounts = np.asarray(paths.spot), np.asarray(paths.discount)
    last, bond = spots[:, -1], discounts[:, -1]
    dated, dated_discounts = spots[:, 1::2], discounts[:, 1::2]
    returns = np.diff(np.log(dated), prepend=np.log(SPOT))
    # Between dates a path goes further by about 0.58 of a step (Broadie, Glasserman and Kou). With
    # none of that, and with twice as much, the extremes are bounded.
    reach = np.exp(np.array([[0], [1.2]]) * np.diff(np.log(spots)).std())
    highest = np.maximum(spots.max(axis=1), SPOT) * reach
    lowest = np.minimum(spots.min(axis=1), SPOT) / reach
    exercised = discounts * np.maximum(103 - spots, 0)
    coupons = np.asarray(jax.jit(jax.vmap(CONTRACTS["autocallable"].payoff))(dated))

    def call(strike, underlying=last):
        return bond * np.maximum(underlying - strike, 0)

    return {
        "european": [call(STRIKES[:, None])],
        "digital": [bond * (last > 103)],
        "american": [exercised[:, -1], exercised.max(axis=1)],
        "bermudan": [exercised[:, -1], exercised[:, 1::2].max(axis=1)],
        "barrier": call(103) * (lowest > 85),
        "discrete-barrier": [exercised[:, -1] * (dated.max(axis=1) >= 112)],
        "asian": [call(103, dated.mean(axis=1))],
        "lookback": bond * (highest - last),
        "forward-start": [call(1.03 * spots[:, 2])],
        "bond": [bond],
        "path-payoff": [bond * np.abs(last - dated[:, 0])],
        "rebate": np.where(highest < 125, call(103), 2 * bond),
        "double-barrier": call(100) * (lowest > 70) * (highest < 150),
        "touch": [bond * ((dated <= 85) | (dated >= 120)).any(axis=1)],
        "running-asian": [call(103, (98 + 107 + dated.sum(axis=1)) / 6)],
        "variance-swap": [bond * ((returns**2).sum(axis=1) / 0.8 - 0.002)],
        "cash-flows": [(dated_discounts * np.abs(dated - 100)).sum(axis=1)],
        "autocallable": [(dated_discounts * coupons).sum(axis=1)],
    }


def standard(model, contract, method):
    """The least and the most that the price can be, their error, and the slack that they need."""
    default, *others = claimants(model, contract)
    if method != default or contract == "bond-option":
        other = default if method != default else others[0]
        price, error = estimate(model, contract, other)
        return price, price, error, max(SLACK[x][0] for x in (method, other))
    count = 4_000 if contract == "bond" else 100_000  # A discount factor varies little.
    paid = np.asarray(paid_on_paths(model, count)[contract])
    means, errors = paid.mean(axis=-1), paid.std(axis=-1) / np.sqrt(count)
    return means.min(axis=0), means.max(axis=0), errors.max(axis=0), SLACK["monte-carlo"][0]


@each_cell(PAIRWISE, QUICK)
def test_prices_agree(cell):
    price, error = estimate(*cell)
    assert np.all((price > 0) & (error >= 0) & (error < 0.2 * price))
    least, most, standard_error, slack = standard(*cell)
    allowed = 4 * (error + standard_error) + slack * most
    assert np.all((least - allowed <= price) & (price <= most + allowed))


def by_relative_shifts(greeks, numbers):
    """A row for each price, of its derivatives by the model's numbers and then by the spot."""
    leaves = jax.tree.leaves((greeks.parameters, greeks.delta))
    return np.hstack([np.reshape(x, (greeks.price.size, -1)) for x in leaves]) * numbers


@each_cell(WITH_GREEKS, QUICK_GREEKS)
def test_greeks_agree_with_differences_of_the_default_methods_prices(cell):
    model, contract, method = MODELS[cell[0]], CONTRACTS[cell[1]], METHODS[cell[2]]()
    found, error = rs.estimate_greeks(model, contract, SPOT, method, only=("delta", "parameters"))
    numbers, rebuild = ravel_pytree((model._with(leverage=None), SPOT))
    numbers, price = np.asarray(numbers), np.ravel(found.price)
    gradient, errors = (by_relative_shifts(x, numbers) for x in (found, error))
    assert np.isfinite(gradient).all()

    def shifted(shifts):
        moved, spot = rebuild(numbers * (1 + shifts))
        return np.ravel(rs.estimate(moved._with(leverage=model.leverage), contract, float(spot))[0])

    # A small move of the spot, a discount factor or a carry is already a large one.
    sizes = np.maximum(np.abs(gradient.T / price).max(axis=1), 1)
    direction = np.random.default_rng(0).uniform(-1, 1, numbers.size) / sizes
    default = claimants(*cell[:2])[0]
    step = STEP[default]
    expected = (shifted(step * direction) - shifted(-step * direction)) / (2 * step)
    slack = max(SLACK[x][1] for x in (cell[2], default))
    stated = 4 * np.linalg.norm(errors * direction, axis=1) + 10 * estimate(*cell[:2], default)[1]
    np.testing.assert_array_less(np.abs(gradient @ direction - expected), slack * price + stated)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_users_own_compiled_gradient_is_that_of_the_greeks(name):
    model = MODELS["local-leverage" if name == "forward-equation" else "rs-black-scholes"]
    calls, method = CONTRACTS["european"], METHODS[name]()

    def total(model, spot):
        return rs.price(model, calls, spot, method).sum()

    by_model, by_spot = jax.jit(jax.grad(total, (0, 1)))(model, SPOT)
    numbers = np.asarray(ravel_pytree((model._with(leverage=None), SPOT))[0])
    gradient = ravel_pytree((by_model._with(leverage=None), by_spot))[0] * numbers
    found, error = rs.estimate_greeks(model, calls, SPOT, method, only=("delta", "parameters"))
    expected, errors = (by_relative_shifts(x, numbers).sum(axis=0) for x in (found, error))
    allowed = SLACK[name][1] * found.price.sum() + 4 * np.abs(errors)
    np.testing.assert_array_less(np.abs(gradient - expected), allowed)


def test_every_supported_pair_comes_up():
    for first, second in itertools.combinations(range(3), 2):
        supported, tested = ({(x[first], x[second]) for x in cells} for cells in (CELLS, PAIRWISE))
        assert tested == supported
    assert {cell[1:] for cell in WITH_GREEKS} == {cell[1:] for cell in CELLS}


def test_the_quick_cells_cover_every_method_model_contract_and_part():
    assert set(PAIRWISE) >= set(QUICK) and set(WITH_GREEKS) >= set(QUICK_GREEKS)
    assert list(map(set, zip(*QUICK, strict=True))) == [set(MODELS), set(CONTRACTS), set(METHODS)]
    used = set()

    def note(node):
        used.add(type(node))
        return False

    for model, contract, method in QUICK:
        jax.tree.leaves((MODELS[model], CONTRACTS[contract], METHODS[method]()), is_leaf=note)
    public = (getattr(rs, name) for name in rs.__all__ if name[0].isupper())
    unused = {x for x in public if isinstance(x, type) and issubclass(x, Node)} - used
    assert unused == {rs.Levy, rs.Diffusion}


def test_every_contract_has_a_method_under_every_model():
    assert {cell[:2] for cell in CELLS} == {(m, c) for m in MODELS for c in CONTRACTS}


def test_an_unsupported_call_names_the_methods_that_apply():
    for model, contract, method in {(*cell[:2], m) for cell in CELLS for m in METHODS} - set(CELLS):
        able = ", ".join(METHODS[name].__name__ for name in claimants(model, contract))
        with pytest.raises(ValueError, match=f"cannot price .*: .+ Methods that can: {able}\\.$"):
            rs.price(MODELS[model], CONTRACTS[contract], SPOT, METHODS[method]())
