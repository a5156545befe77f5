import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs
from rsjax.execution import hardware
from rsjax.methods import choose
from tests.cases import DESK, MODELS, each_case, market_greeks

slow = pytest.mark.slow
DESK_CASES = [name for name in DESK if name.startswith(("heston-", "bates-"))]
GENERATOR = np.array([[-1.0, 1.0], [3.0, -3.0]])
SWITCHING = rs.Heston(0.04, kappa=[1.5, 6], theta=[0.03, 0.12], xi=[0.4, 1.2], rho=[-0.3, -0.85])


def assert_matches_fourier(model, maturity, spread):
    """To 2e-5 of the spot, and within the stated error."""
    strike = 100 * np.exp(np.array([-0.8, 0, 0.6]) * min(spread * np.sqrt(maturity), 0.5))
    options = rs.European(strike, maturity, [-1, 1, 1])
    found = rs.estimate(model, options, 100, rs.Grid())
    gap = np.abs(found.price - rs.price(model, options, 100))
    assert np.all(gap <= 2e-3) and np.all(gap <= found.error), (gap, found.error)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=slow if "bates" in x else ()) for x in DESK_CASES]
)
def test_desk_prices_by_default(name):
    case = DESK[name]
    assert isinstance(choose(case.model, case.contract, None), rs.Grid)
    found = rs.estimate(case.model, case.contract, case.spot)
    assert abs(found.price - case.values["price"]) < case.tolerance
    assert found.error < case.tolerance


@slow
@pytest.mark.parametrize("name", DESK_CASES)
def test_desk_greeks(name):
    case = DESK[name]
    found, error = market_greeks(case.model, case.contract, case.spot)
    case.check(found)
    for greek in case.values:
        assert 0 < getattr(error, greek) < 0.05 * abs(getattr(found, greek)), greek


@each_case(lambda case: case.name.startswith("ikonen-toivanen"))
def test_the_puts_of_ikonen_and_toivanen(case):
    put = rs.American(10, 0.25, "put")
    assert_allclose(rs.estimate(case.model, put, case.spot).price, case.value[0], atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("heston", "maturity"),
    [
        ((0.04, 2, 0.04, 0.01, 0), 1),
        ((0.04, 0.5, 0.04, 1, -0.9), 10),
        ((0.04, 0.5, 0.04, 1, -0.99), 2),
        ((0.04, 0.5, 0.04, 1, 0.99), 2),
        pytest.param((0.04, 10, 0.072, 6, -0.99), 1 / 52, marks=slow),
        pytest.param((0.04, 10, 0.072, 6, -0.99), 10, marks=slow),
        pytest.param((0.09, 1, 0.09, 1, 0.99), 10, marks=slow),
    ],
)
def test_europeans_far_beyond_feller(heston, maturity):
    assert_matches_fourier(rs.Model(rs.Heston(*heston), rate=0.03, dividend=0.01), maturity, 0.2)


@slow
@pytest.mark.parametrize("seed", range(12))
def test_europeans_under_random_heston_models(seed):
    rng = np.random.default_rng(seed)
    low, high = np.log([[0.3, 1, 0.02, 1 / 52], [6, 25, 0.2, 10]])
    xi, feller, theta, maturity = np.exp(rng.uniform(low, high))
    kappa, rho = min(xi**2 / (2 * feller * theta), 50), rng.choice([-0.99, -0.9, -0.5, 0, 0.99])
    heston = rs.Heston(theta * np.exp(0.7 * rng.normal()), kappa, theta, xi, rho)
    assert_matches_fourier(rs.Model(heston, rate=0.03, dividend=0.01), maturity, theta**0.5)


@slow
@pytest.mark.parametrize(("speed", "maturity"), [(1, 1), (33, 0.5), (1, 1 / 52)])
def test_europeans_with_every_kind_of_jump_and_curves(speed, maturity):
    model = rs.Model(
        rs.Heston(0.04, 3, [0.02, 0.15], 1.2, -0.75),
        generator=speed * GENERATOR,
        regime=[0.7, 0.3],
        jumps=rs.KouJumps([0.3, 2], 0.3, 0.04, [0.1, 0.15]),
        switch_jumps=np.array([[0, -0.08], [0.03, 0]]) / speed**0.5,
        curves=rs.Curves([0.3, 2], [0.99, 0.9], [1.0, 1.06]),
    )
    assert_matches_fourier(model, maturity, 0.25)


@slow
@pytest.mark.parametrize("maturity", [1 / 52, 1, 10])
def test_europeans_with_100_switches_a_year(maturity):
    heston = rs.Heston(0.04, 3, [0.02, 0.2], 1.5, -0.8)
    generator = [[-100, 100], [100, -100]]
    model = rs.Model(heston, generator=generator, rate=[0.01, 0.05], dividend=[0.03, 0])
    assert_matches_fourier(model, maturity, 0.3)


# What `calibrate(chain, "rs-bates")` gives, rounded.
FITS = {
    "dax-2002": rs.Model(
        rs.Heston(0.128, 15.9, [0.0254, 0.0347], 0.872, -0.501),
        generator=[[-0.072, 0.072], [2.26, -2.26]],
        regime=1,
        jumps=rs.MertonJumps([0.0185, 1.11], [-1.5, -0.14], [0.44, 0.163]),
        switch_jumps=[[0, -0.651], [0.05, 0]],
    ),
    "spx-2020": rs.Model(
        rs.Heston(0.109, 2.54, [0.0001, 7.13], 1.63, -0.877),
        generator=[[-0.223, 0.223], [83.4, -83.4]],
        regime=1,
        jumps=rs.MertonJumps([0.028, 50], [-1.5, -0.0103], [1.08, 0.0863]),
        switch_jumps=[[0, -0.479], [0.077, 0]],
    ),
    "spx-2022": rs.Model(
        rs.Heston(0.054, 1.02, [0.0267, 0.0001], 0.516, -0.882),
        generator=[[-0.046, 0.046], [4.39, -4.39]],
        jumps=rs.MertonJumps([3.34, 4.24], [-0.0303, -0.289], [0.0571, 0.525]),
        switch_jumps=[[0, -0.42], [0.7, 0]],
    ),
}


@slow
@pytest.mark.parametrize("name", FITS)
def test_europeans_under_fitted_models(name):
    assert_matches_fourier(FITS[name], 0.25, 0.3)


@slow
@pytest.mark.parametrize("regime", [0, 1])
def test_a_chain_that_never_moves_leaves_plain_heston(regime):
    options = rs.European([85, 100, 115], 1)
    model = rs.Model(SWITCHING, generator=np.zeros((2, 2)), regime=regime, rate=0.03)
    assert isinstance(choose(model, options, None), rs.Grid)
    own = jax.tree.map(lambda x: x[regime] if x.ndim else x, SWITCHING)
    exact = rs.price(rs.Model(own, rate=0.03), options, 100)
    assert_allclose(rs.price(model, options, 100), exact, atol=2e-3, rtol=0)


@slow
@pytest.mark.parametrize(
    "contract",
    [rs.European([85, 100, 115], 1), rs.Barrier(100, 1, "put", [70, 85], "down-and-in", 12)],
    ids=["european", "barrier"],
)
def test_monte_carlo_agrees_when_all_of_heston_switches(contract):
    model = rs.Model(SWITCHING, generator=GENERATOR, rate=0.03)
    paths = rs.estimate(model, contract, 100, rs.MonteCarlo(200_000))
    assert np.all(np.abs(rs.price(model, contract, 100) - paths.price) < 4 * paths.error + 2e-3)


def test_the_transform_refuses_a_switching_xi():
    model = rs.Model(SWITCHING, generator=GENERATOR)
    with pytest.raises(ValueError, match=r"switching kappa and xi and rho .* not affine.*Grid"):
        rs.price(model, rs.European(100, 1), 100, rs.Fourier())
    with pytest.raises(ValueError, match="not affine"):
        rs.characteristic_function(model, 1.0, 1.0)


@slow
def test_a_bermudan_lies_between_the_european_and_the_american():
    model = DESK["heston-american"].model
    european, american = (
        rs.price(model, x(100, 1, "put"), 100) for x in (rs.European, rs.American)
    )
    once, monthly, twice_monthly = (
        rs.price(model, rs.Bermudan(100, 1, "put", dates), 100) for dates in (1, 12, 24)
    )
    assert_allclose(once, european, atol=1e-3)
    assert european < monthly < twice_monthly < american
    # The gap to the American closes as 1 / dates.
    assert_allclose(2 * twice_monthly - monthly, american, atol=3e-3)


@slow
def test_reverse_mode_matches_a_bump():
    def price(xi):
        model = rs.Model(rs.Heston(0.04, 1.5, 0.05, xi, -0.7), rate=0.05)
        return rs.price(
            model, rs.American(100, 1, "put"), 100, rs.Grid(nodes=96, variance_nodes=24)
        )

    both = jax.jit(jax.value_and_grad(price))
    assert_allclose(both(0.6)[1], (both(0.62)[0] - both(0.58)[0]) / 0.04, rtol=0.01)


@slow
def test_the_exercise_boundary_falls_with_the_variance():
    model, put = DESK["heston-american"].model, rs.American(100, 1, "put")
    variances = np.array([0.01, 0.04, 0.2])
    found = rs.exercise_boundary(model, put, variance=variances)
    assert found.upper.shape == (*found.times.shape, 1) and len(found.times) == 3
    assert np.all(np.diff(found.upper, axis=0) < 0) and np.all(found.lower == 0)
    for variance, level in zip(variances, found.upper[:, 0, 0], strict=True):
        at = dataclasses.replace(model, diffusion=dataclasses.replace(model.diffusion, v0=variance))
        inside, outside = (rs.price(at, put, x) - (100 - x) for x in (0.99 * level, 1.015 * level))
        assert inside < 1e-3 < outside


def test_a_grid_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(hardware, "memory", lambda: 16 * 10**9)
    grid = rs.Grid(nodes=4096, variance_nodes=4096)
    with pytest.raises(ValueError, match=r"4,096 nodes by 4,096 variance_nodes .* needs 12\.9 GB"):
        rs.price(MODELS["rs-heston"], rs.American(100, 1, "put"), 100, grid)


def test_too_many_jumps_are_refused():
    model = dataclasses.replace(MODELS["heston"], jumps=rs.MertonJumps(5000, 0, 0.002))
    with pytest.raises(ValueError, match=r"up to 10,000 jumps .* 15,000: use MonteCarlo"):
        rs.price(model, rs.American(100, 3, "put"), 100)


def test_the_lattice_refuses_a_random_variance():
    with pytest.raises(ValueError, match=r"no random variance.*Grid"):
        rs.price(MODELS["heston"], rs.American(100, 1, "put"), 100, rs.Lattice())
