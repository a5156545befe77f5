import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy import integrate, linalg, stats

import rsjax as rs
from tests.models.laws import DoubleExponential, Gamma, OneSize

SPOT, RATE = 100.0, 0.03
STRIKES = np.array([60.0, 90.0, 100.0, 115.0, 160.0])
GENERATOR = np.array([[-1.0, 1.0], [3.0, -3.0]])
TWO_REGIMES = rs.Model(
    rs.BlackScholes(0.1), jumps=Gamma(shape=[1, 5], scale=0.1), generator=GENERATOR, rate=RATE
)


def calls(model, maturity):
    return np.asarray(rs.price(model, rs.European(STRIKES, maturity), SPOT))


def lewis(psi, generator, maturity):
    """Calls by adaptive quadrature, from each regime's whole exponent."""

    def integrand(u):
        z = 0.5 + 1j * u
        phi = linalg.expm((generator + np.diag(psi(z) - z * psi(1.0))) * maturity)[0].sum()
        return (np.exp(1j * u * (np.log(SPOT / STRIKES) + RATE * maturity)) * phi).real / abs(
            z
        ) ** 2

    integral = integrate.quad_vec(integrand, 0, 600, epsabs=1e-12)[0]
    return SPOT - np.sqrt(SPOT * STRIKES) * np.exp(-RATE * maturity / 2) * integral / np.pi


@pytest.mark.parametrize("maturity", [0.05, 1.0, 10.0])
def test_a_law_of_ones_own_matches_a_direct_integral(maturity):
    def psi(z):
        return 0.005 * z * z - np.array([1, 5]) * np.log(1 + 0.1 * z)

    expected = lewis(psi, GENERATOR, maturity)
    np.testing.assert_allclose(calls(TWO_REGIMES, maturity), expected, rtol=0, atol=2e-8 * SPOT)


@pytest.mark.slow
def test_its_parameters_have_derivatives():
    def value(model):
        return rs.price(model, rs.European(STRIKES, 1.0), SPOT).sum()

    def moved(step):
        law = Gamma(shape=[1, 5 + step], scale=0.1)
        return calls(dataclasses.replace(TWO_REGIMES, jumps=law), 1.0).sum()

    slope = jax.grad(value)(TWO_REGIMES).jumps.shape[1]
    assert slope == pytest.approx((moved(0.01) - moved(-0.01)) / 0.02, rel=1e-4)


def test_the_moments_end_before_a_pole_however_weak():
    rng = np.random.default_rng(0)
    for _ in range(50):
        (rises, falls), (up, down) = 10 ** rng.uniform(-6, 1, 2), 10 ** rng.uniform(-2.5, -0.05, 2)
        lowest, highest = map(
            np.ravel, jax.jit(rs.Levy._strip)(DoubleExponential(rises, falls, up, down))
        )
        assert 0.9 < highest * up < 1 and 0.9 < -lowest * down < 1


@pytest.mark.slow
@pytest.mark.parametrize("maturity", [0.01, 2.0])
def test_kous_law_written_as_ones_own_gives_the_same_prices(maturity):
    laws = DoubleExponential(0.4, 1.6, 0.3, 0.6), rs.KouJumps(2.0, 0.2, 0.3, 0.6)
    own, kou = (calls(rs.Model(rs.BlackScholes(0.15), jumps=law), maturity) for law in laws)
    np.testing.assert_allclose(own, kou, rtol=0, atol=2e-8 * SPOT)


def test_a_transform_that_revives_is_not_cut_off_in_a_trough():
    rate, move, sigma = 30.0, -0.1, 0.01
    count = np.arange(120)[:, None]
    forward = SPOT * np.exp(count * move - rate * np.expm1(move))
    expected = stats.poisson.pmf(count, rate) * np.asarray(rs.black(sigma, forward, STRIKES, 1.0))
    found = calls(rs.Model(rs.BlackScholes(sigma), jumps=OneSize(rate, move)), 1.0)
    np.testing.assert_allclose(found, expected.sum(axis=0), rtol=0, atol=2e-8 * SPOT)


def test_variance_gamma_matches_quantlib():
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    flat = [ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (0.0, RATE)]
    process = ql.VarianceGammaProcess(ql.QuoteHandle(ql.SimpleQuote(SPOT)), *flat, 0.2, 0.3, -0.25)
    expected = []
    for strike in STRIKES:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
        option.setPricingEngine(ql.VarianceGammaEngine(process))
        expected.append(option.NPV())
    model = rs.Model(rs.BlackScholes(0), jumps=rs.VarianceGamma(0.2, 0.3, -0.25), rate=RATE)
    np.testing.assert_allclose(calls(model, 1.0), expected, atol=1e-4)


@pytest.mark.parametrize("maturity", [0.02, 1.0])
def test_normal_inverse_gaussian_matches_its_density(maturity):
    alpha, beta, delta = 6.0, -4.0, 0.3
    scale = delta * maturity
    law = stats.norminvgauss(alpha * scale, beta * scale, scale=scale)
    drift = -scale * (np.sqrt(alpha**2 - beta**2) - np.sqrt(alpha**2 - (beta + 1) ** 2))

    def call(strike):
        edge = np.log(strike / SPOT) - drift
        points = [x for x in (-0.05, 0, 0.05) if x > edge]
        value = lambda x: (SPOT * np.exp(x + drift) - strike) * law.pdf(x)  # noqa: E731
        return integrate.quad(value, edge, 8, points=points, epsabs=1e-10, limit=200)[0]

    model = rs.Model(rs.BlackScholes(0), jumps=rs.NormalInverseGaussian(alpha, beta, delta))
    np.testing.assert_allclose(calls(model, maturity), list(map(call, STRIKES)), atol=2e-6)


@pytest.mark.parametrize(
    "law", [rs.VarianceGamma(0.2, 0.3, -0.25), rs.NormalInverseGaussian(6.0, -3.0, 0.3)], ids=repr
)
def test_samples_and_their_derivatives_have_the_laws_transform(law):
    def exact(law, time):
        return jnp.exp(time * law.exponent(0.5 + 0j).real)

    def sampled(law, time, key):
        return jnp.exp(0.5 * law.sample(key, time))

    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = jax.jit(jax.vmap(jax.value_and_grad(sampled, (0, 1)), (None, None, 0)))(law, 0.2, keys)
    expected = jax.jit(jax.value_and_grad(exact, (0, 1)))(law, 0.2)
    for draw, truth in zip(jax.tree.leaves(draws), jax.tree.leaves(expected), strict=True):
        assert abs(np.mean(draw) - truth) < 4 * stats.sem(draw)


def test_it_is_printed_saved_and_loaded(tmp_path):
    assert "Gamma(shape=[1, 5], scale=0.1)" in repr(TWO_REGIMES)
    assert TWO_REGIMES.table().loc["jumps.shape", "regime 1"] == 5
    rs.save_model(TWO_REGIMES, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["jumps"]["type"] == "Gamma"
    assert eqx.tree_equal(rs.load_model(tmp_path / "model.json"), TWO_REGIMES)


def define(name, module, exponent=lambda self, z: self.rate * jnp.expm1(self.move * z), **fields):
    fields = fields or {"rate": rs.parameter(0, 1), "move": rs.parameter(-1, 1, default=-0.1)}
    body = {"__annotations__": dict.fromkeys(fields, jax.Array), "__module__": module, **fields}
    return type(rs.Levy)(name, (rs.Levy,), {**body, "__qualname__": name, "exponent": exponent})


def test_a_file_opens_with_the_class_that_it_names(tmp_path):
    path, first = tmp_path / "model.json", define("Namesake", "first")
    rs.save_model(rs.Model(rs.BlackScholes(0.1), jumps=first(0.5)), path)
    text = path.read_text()
    path.write_text(text.replace('"first"', '"__main__"'))
    assert type(rs.load_model(path).jumps) is first  # It has moved to a module.
    again, other = define("Namesake", "first"), define("Namesake", "second")
    with pytest.raises(ValueError, match="defined in first and second"):
        rs.load_model(path)
    path.write_text(text)
    assert type(rs.load_model(path).jumps) is again is not other  # As when a cell is run twice.
    path.write_text(text.replace("Namesake", "os.system"))
    with pytest.raises(ValueError, match=r"os\.system.*define or import it"):
        rs.load_model(path)


BAD = {
    "must be 0 at z = 0": lambda: define("Bad", "a", lambda self, z: jnp.exp(self.move * z))(1.0),
    "Gamma.* has no finite forward": lambda: Gamma(1.0, [0.1, -1.5]),
    "DoubleExponential.* no finite forward": lambda: DoubleExponential(1.0, 1.0, 1.3, 0.1),
    r"not log E\[exp\(iuX\)\]": lambda: define("Bad", "a", lambda self, u: 1j * u - u * u)(1.0),
    "jax.numpy": lambda: define("Bad", "a", lambda self, z: np.expm1(z))(1.0),
    "VarianceGamma.* no finite forward": lambda: rs.VarianceGamma(0.2, 4.0, 0.3),
    "alpha must be above beta": lambda: rs.NormalInverseGaussian(2.0, 1.5, 0.3),
    "shape has 2, scale has 3": lambda: Gamma([1, 2], [0.1, 0.2, 0.3]),
    "jumps.shape must be one number or one per": lambda: rs.Model(
        rs.BlackScholes(0.1), jumps=Gamma([1, 2], 0.1)
    ),
    "lower bound must come first": lambda: rs.parameter(1, 0),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_law_is_refused_with_its_cause(cause):
    with pytest.raises(ValueError, match=cause):
        BAD[cause]()


def test_a_partial_moment_must_agree_with_the_exponent():
    class Diffusing(DoubleExponential):
        def exponent(self, z):
            return DoubleExponential.exponent(self, z) + 0.02 * z * z

    with pytest.raises(ValueError, match="describe different laws"):
        Diffusing(1.0, 1.0, 0.1, 0.1)


@pytest.mark.parametrize("declared", [eqx.field, rs.parameter, lambda: rs.parameter(lower=0)])
def test_a_parameter_without_bounds_is_not_calibrated_in_silence(declared):
    law = define("Loose", "a", rate=declared(), move=rs.parameter(-1, 1))(1.0, -0.1)
    with pytest.raises(ValueError, match=r"jumps\.rate has no bounds"):
        rs.calibrate(rs.synthetic_chain(), rs.Model(rs.BlackScholes(0.1), jumps=law))


def test_calibrate_recovers_it_from_its_own_volatilities():
    chain = rs.synthetic_chain(TWO_REGIMES, noise=0)
    start = dataclasses.replace(
        TWO_REGIMES, diffusion=rs.BlackScholes(0.15), jumps=Gamma(shape=[2, 3], scale=0.05)
    )
    fitted = rs.calibrate(chain, start, holdout=0).model
    np.testing.assert_allclose(fitted.jumps.shape, [1, 5], rtol=1e-3)
    np.testing.assert_allclose(fitted.jumps.scale, 0.1, rtol=1e-3)
    np.testing.assert_allclose(fitted.generator, GENERATOR, rtol=1e-2)
