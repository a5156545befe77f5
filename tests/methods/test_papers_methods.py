"""FFT, Saddlepoint, OccupationTime and FixedPoint. Eight strikes a call keep the programs few."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import rsjax as rs
from tests.cases import CASES, random_generator

STRIKES = 100 * np.exp(np.array([-1.0, -0.4, -0.15, 0.0, 0.03, 0.2, 0.5, 1.2]))
CURVES = rs.Curves([0.5, 2.0], [0.99, 0.9], [1.03, 1.01])


def reference_errors(case, method):
    contract = dataclasses.replace(case.contract, strike=np.resize(case.contract.strike, 8))
    found = rs.estimate(case.model, contract, case.spot, method)
    return np.abs(found.price - np.resize(case.value, 8)), np.asarray(found.error)


def covered(method, quick, slow=("",)):
    """The reference cases that `method` claims, by how their names begin."""
    return [
        pytest.param(case, id=name, marks=() if name.startswith(quick) else pytest.mark.slow)
        for name, case in CASES.items()
        if name.startswith(quick + slow)
        and method.unsupported_reason(case.model, case.contract) is None
    ]


def check_reference(case, method, tolerance):
    errors, estimates = reference_errors(case, method)
    assert errors.max() < tolerance
    assert estimates.max() < tolerance
    assert np.all(errors <= 2 * estimates + 1e-8)


HESTON = ("lewis", "andersen", "one-", "zhang-table2-no")
SWITCHING_HESTON = ("zhang-table2-regime", "zero-vol-of-vol", "crash-surface")
# The agreement tests have the other models, which take long to compile.
HARD = ("fast-chain", "kou", "switch-jumps", "yao-table1")


@pytest.mark.parametrize("case", covered(rs.FFT(), HESTON, SWITCHING_HESTON + HARD))
def test_fft_gives_the_reference_prices(case):
    check_reference(case, rs.FFT(), 1e-4)


@pytest.mark.parametrize(
    "case", covered(rs.OccupationTime(), ("costabile-table7", "costabile-table10-regime"))
)
def test_occupation_time_gives_the_reference_prices(case):
    check_reference(case, rs.OccupationTime(), 1e-6)


@pytest.mark.parametrize("case", covered(rs.FixedPoint(), ("yao-three", "costabile-table10")))
def test_fixed_point_gives_the_reference_prices(case):
    check_reference(case, rs.FixedPoint(), 1e-4)


@pytest.mark.parametrize(("order", "tolerance"), [(1, 0.01), (2, 0.003)])
@pytest.mark.parametrize("case", covered(rs.Saddlepoint(), ("zhang-table2-regime",), ("zhang",)))
def test_saddlepoint_on_zhang_and_chans_cases(case, order, tolerance):
    errors, estimates = reference_errors(case, rs.Saddlepoint(order))
    assert errors.max() < tolerance
    assert np.all(errors <= estimates)


@pytest.mark.parametrize("case", covered(rs.Saddlepoint(), SWITCHING_HESTON, HESTON + HARD))
def test_saddlepoint_knows_how_far_off_it_is(case):
    errors, estimates = reference_errors(case, rs.Saddlepoint())
    assert np.all(errors <= 2 * estimates + 1e-8)


def two_regimes(rng):
    generator = random_generator(rng, 2, 10 ** rng.uniform(-1, 1.3))
    generator[1] *= rng.random() > 0.3
    return rs.Model(
        rs.BlackScholes(rng.uniform(0.08, 0.7, 2)),
        generator=generator,
        regime=rng.dirichlet([1, 1]),
        rate=rng.uniform(-0.02, 0.1, 2),
    )


@pytest.mark.parametrize("seed", range(12))
def test_methods_that_share_nothing_agree_within_their_errors(seed):
    rng = np.random.default_rng(seed)
    model, calls = two_regimes(rng), rs.European(STRIKES, 10 ** rng.uniform(-2, 0.7))
    exact = rs.estimate(model, calls, 100.0, rs.OccupationTime()).price
    for method in (rs.FFT(), rs.FixedPoint()):
        price, error = rs.estimate(model, calls, 100.0, method)
        assert np.all(np.abs(price - exact) <= 2 * error + 1e-8)
        assert error.max() < 1e-3


@pytest.mark.parametrize(
    "method", [rs.FFT(), rs.Saddlepoint(), rs.OccupationTime(), rs.FixedPoint()], ids=type
)
def test_black_scholes_on_a_ragged_chain_with_curves(method):
    """Puts and calls, repeated and zero maturities, and strikes from zero to absurd."""
    strike = np.array([0, 1e-3, 80, 100, 100, 125, 90, 110, 1e5])
    maturity = np.array([1, 1, 1, 0.01, 1, 0.01, 0, 0, 3])
    kind, spot = np.array([["call"], ["put"]]), np.array([[[100.0]], [[95.0]]])
    model = rs.Model(rs.BlackScholes(0.25), rate=0.07, curves=CURVES)
    discount, carry = np.exp(CURVES.logs(jnp.asarray(maturity)))
    expected = rs.black(0.25, spot * carry, strike, maturity, discount, kind)
    found = rs.price(model, rs.European(strike, maturity, kind), spot, method)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-7)


def test_fft_gives_its_whole_grid():
    model, method = rs.Model(rs.BlackScholes(0.25), rate=0.03), rs.FFT(damping=1.0, spacing=0.01)
    maturity = np.array([0.5, 2.0])
    strike, price, error = method.strike_grid(model, maturity, 100.0, "put")
    time = maturity[:, None]
    expected = rs.black(0.25, 100 * np.exp(0.03 * time), strike, time, np.exp(-0.03 * time), "put")
    assert strike.shape == (2, 4096)
    np.testing.assert_allclose(np.diff(np.log(strike)), 0.01)
    assert np.all(np.abs(price - expected) <= error + 1e-13 * strike)
    assert error[strike < 1e3].max() < 1e-6


def test_fft_chooses_a_damping_that_exists():
    model = rs.Model(rs.BlackScholes(0.2), jumps=rs.KouJumps(0.2, 0.5, 0.9, 0.3))
    calls = rs.European(STRIKES, 1.0)
    exact = rs.estimate(model, calls, 100.0).price
    np.testing.assert_allclose(rs.price(model, calls, 100.0, rs.FFT()), exact, rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match=r"damping must leave .* 1 does not"):
        rs.price(model, calls, 100.0, rs.FFT(damping=1.0))


def lugannani_rice(derivatives, k, order):
    """The printed formula, from the cumulant and its first four derivatives."""
    z = optimize.brentq(lambda z: derivatives[1](z) - k, -40, 40, xtol=1e-14)
    value, _, second, third, fourth = (float(derivative(z)) for derivative in derivatives)
    tails = []
    for pole in (1, 0):
        w, u = np.sign(z - pole) * np.sqrt(2 * ((z - pole) * k - value)), (z - pole) * second**0.5
        l3, l4 = third / second**1.5, fourth / second**2
        b1 = (l4 / 8 - 5 * l3**2 / 24) / u - l3 / (2 * u**2) - 1 / u**3 + 1 / w**3
        tails.append(stats.norm.sf(w) + stats.norm.pdf(w) * (1 / u - 1 / w + (order - 1) * b1))
    return tails[0] - np.exp(k) * tails[1]


MERTON = rs.Model(rs.BlackScholes(0.2), jumps=rs.MertonJumps(3.0, -0.05, 0.1))


def test_saddlepoint_is_lugannani_and_rices_formula():
    def cumulant(z):
        jumps = jnp.expm1(-0.05 * z + 0.005 * z * z) - z * np.expm1(-0.045)
        return 0.02 * z * (z - 1) + 3 * jumps

    derivatives, picked = [cumulant], np.array([1, 3, 6])
    for _ in range(4):
        derivatives.append(jax.jit(jax.grad(derivatives[-1])))
    for order in 1, 2:
        found = rs.estimate(MERTON, rs.European(STRIKES, 1.0), 100.0, rs.Saddlepoint(order)).price
        expected = [lugannani_rice(derivatives, k, order) for k in np.log(STRIKES[picked] / 100)]
        np.testing.assert_allclose(found[picked], 100 * np.array(expected), rtol=0, atol=1e-7)


def test_saddlepoint_is_smooth_where_the_root_passes_zero_and_one():
    k = np.linspace(-0.2, 0.2, 400).reshape(-1, 8)
    calls = [rs.estimate(MERTON, rs.European(np.exp(x), 1.0), 1.0, rs.Saddlepoint())[0] for x in k]
    assert np.abs(np.diff(np.ravel(calls), 4)).max() < 1e-8


def test_saddlepoint_ignores_a_regime_that_cannot_be_reached():
    model = rs.Model(rs.BlackScholes([2.0, 0.1]), generator=[[-1, 1], [0, 0]], regime=1)
    found = rs.price(model, rs.European(STRIKES, 1.0), 100.0, rs.Saddlepoint())
    np.testing.assert_allclose(found, rs.black(0.1, 100.0, STRIKES, 1.0), rtol=1e-6)


@pytest.mark.slow
def test_saddlepoint_has_no_derivative_by_the_way_into_such_a_regime():
    def price(rates):
        generator = jnp.array([[-1.0, 1.0], [1.0, -1.0]]) * rates[:2, None]
        model = rs.Model(rs.BlackScholes([0.4, 0.1]), generator=generator, regime=1, rate=rates[2])
        return rs.price(model, rs.European(100, 1.0), 100.0, rs.Saddlepoint())

    gradient = jax.jit(jax.jacfwd(price))(jnp.array([1.0, 0.0, 0.0]))
    np.testing.assert_allclose(gradient, [0, np.nan, 100 * stats.norm.cdf(-0.05)], atol=1e-4)


def test_saddlepoints_error_covers_rare_jumps():
    calls = rs.European(STRIKES, 1.0)
    for intensity in 1e-4, 1e-3, 0.01:
        model = rs.Model(rs.BlackScholes(0.1), jumps=rs.MertonJumps(intensity, -0.5, 0.1))
        found = rs.estimate(model, calls, 100.0, rs.Saddlepoint())
        exact = rs.estimate(model, calls, 100.0).price
        assert np.all(np.abs(found.price - exact) <= found.error + 1e-8)


def test_saddlepoint_warns_where_the_law_is_far_from_normal():
    model = rs.Model(rs.BlackScholes([2.0, 0.1]), generator=[[-1, 1], [0.1, -0.1]], regime=1)
    with pytest.warns(rs.AccuracyWarning, match="Saddlepoint missed"):
        rs.price(model, rs.European(STRIKES, 1.0), 100.0, rs.Saddlepoint())


def test_occupation_time_follows_a_very_fast_chain():
    model = rs.Model(
        rs.BlackScholes([0.1, 0.6]), generator=[[-2e3, 2e3], [5e3, -5e3]], rate=[0, 0.1]
    )
    calls = rs.European(STRIKES, 10.0)
    found, exact = (rs.estimate(model, calls, 100.0, m)[0] for m in (rs.OccupationTime(), rs.FFT()))
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_occupation_time_has_derivatives_by_rates_that_are_zero():
    def total(switching, intensity):
        generator = jnp.array([[-1, 1], [switching, -switching]])
        jumps = rs.MertonJumps(intensity, -0.2, 0.1)
        model = rs.Model(rs.BlackScholes([0.2, 0.5]), generator=generator, jumps=jumps)
        return rs.price(model, rs.European(STRIKES, 1.0), 100.0, rs.OccupationTime()).sum()

    both = jax.jit(jax.value_and_grad(total, (0, 1)))
    value, gradient = both(0.0, 0.0)
    expected = [(both(*shift)[0] - value) / 1e-6 for shift in ((1e-6, 0.0), (0.0, 1e-6))]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def test_fixed_point_bounds_what_its_iterations_leave_out():
    case = CASES["yao-three-state-regime1"]
    errors, bounds = reference_errors(case, rs.FixedPoint(iterations=2))
    assert 1e-3 < errors.max() < bounds.min() < 0.2
    contract = dataclasses.replace(case.contract, strike=np.resize(case.contract.strike, 8))
    with pytest.warns(rs.AccuracyWarning, match="FixedPoint missed"):
        rs.price(case.model, contract, case.spot, rs.FixedPoint(iterations=2))


@pytest.mark.parametrize(
    ("method", "name", "reason"),
    [
        (rs.FFT(), "costabile-table11-regime0", "only European"),
        (rs.OccupationTime(), "yao-three-state-regime0", "not 3. Methods that can: .*FixedPoint"),
        (rs.OccupationTime(), "zhang-table2-regime0", "the variance"),
        (rs.OccupationTime(), "kou-wide-jumps", "normal"),
        (rs.OccupationTime(), "switch-jumps-uncertain-regime", "switch jumps"),
        (rs.FixedPoint(), "costabile-table10-jumps-regime0", "may not jump.*OccupationTime"),
    ],
)
def test_an_unsupported_call_gives_the_reason(method, name, reason):
    with pytest.raises(ValueError, match=reason):
        rs.price(CASES[name].model, CASES[name].contract, 100.0, method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rs.FFT(nodes=8), "nodes must be at least 64"),
        (lambda: rs.FFT(damping=0), "damping must be above 0"),
        (lambda: rs.Saddlepoint(3), "order must be at most 2"),
        (lambda: rs.OccupationTime(2.5), "nodes must be a whole number"),
        (lambda: rs.FixedPoint(steps=30), "steps must be a multiple of 4"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (rs.FFT(), 1e-5),
        (rs.OccupationTime(), 1e-5),
        (rs.FixedPoint(), 1e-4),
        (rs.Saddlepoint(), 2e-2),
    ],
    ids=["fft", "occupation-time", "fixed-point", "saddlepoint"],
)
def test_greeks_match_fouriers(method, tolerance):
    model = dataclasses.replace(CASES["costabile-table10-regime0"].model, curves=CURVES)
    puts = rs.European([0.0, 85.0, 100.0, 120.0, 1e6], 0.8, "put")
    found, expected = (rs.greeks(model, puts, 100.0, m) for m in (method, rs.Fourier()))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        size = np.abs(theirs[:4]).max()
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * size + 1e-6)
