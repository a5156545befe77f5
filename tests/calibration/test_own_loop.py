import dataclasses
import pickle

import jax
import numpy as np
import optax
import pytest

import rsjax as rs
from rsjax._numerics.optimizer import Optimizer
from rsjax.calibration.search.families import template
from rsjax.models.file import model_from_dict, model_to_dict
from tests.calibration.markets import HESTON, SPOT, heston_chain, repriced_errors, two_regimes
from tests.models.laws import Gamma

START = rs.Model(rs.Heston(v0=0.1, kappa=1.0, theta=0.1, xi=0.5, rho=-0.5))
CURVES = rs.Curves([0.5, 2], [0.98, 0.9], [1.01, 1.1])
AWKWARD = {
    "at bounds": rs.Model(
        rs.Heston(0.04, 50, [0.02, 0.1], 0.01, -0.99),
        jumps=rs.KouJumps([0, 1], [0, 1], 0.05, 0.1),
        generator=[[0, 0], [2, -2]],
        switch_jumps=[[0, -1], [0.1, 0]],
        regime=1,
        rate=[0.01, 0.03],
        curves=CURVES,
    ),
    "beyond bounds": rs.Model(rs.Heston(1e-6, 80, 0, 12, -1), jumps=rs.MertonJumps(800, -2, 0)),
    "own law": rs.Model(
        rs.BlackScholes(0),
        jumps=Gamma([1, 5], 0.1),
        generator=[[-1, 1], [3, -3]],
        regime=[0.3, 0.7],
        dividend=0.02,
    ),
}


@pytest.fixture(scope="module")
def chain():
    return heston_chain(noise=0.004)


@pytest.fixture(scope="module")
def fit(chain):
    return rs.calibrate(chain, "heston")


def test_the_loss_is_the_mean_squared_error_whatever_the_curves(chain, fit):
    loss, expected = rs.calibration_loss(chain), repriced_errors(fit.model, chain.quotes, SPOT)
    for changes in ({}, {"curves": None, "rate": 0.2}, {"curves": CURVES}):
        found = loss(dataclasses.replace(fit.model, **changes))
        assert found == pytest.approx(np.mean(expected**2), rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "vega", "loss": "huber", "loss_scale": 0.2}, {"penalty": 0.3}],
    ids=["plain", "robust", "penalty"],
)
def test_calibrate_ends_at_the_minimum_of_the_loss(chain, options):
    fitted = rs.calibrate(chain, START, **options).model
    loss, (point, build) = rs.calibration_loss(chain, start=START, **options), rs.trainable(fitted)
    moved = [point | {name: point[name] + step} for name in point for step in (-0.005, 0.005)]
    assert loss(fitted) < min(loss(build(one)) for one in moved)


@pytest.mark.slow
def test_the_loss_selects_as_calibrate_does(chain):
    fit = rs.calibrate(chain, "heston", min_delta=0.1, max_maturity=1)
    loss = rs.calibration_loss(chain, min_delta=0.1, max_maturity=1)
    assert loss(fit.model) == pytest.approx(fit.rmse_vol**2, rel=1e-5)


def test_adam_finds_the_fit_and_no_start_spoils_the_gradient(chain, fit):
    loss, (point, build) = rs.calibration_loss(chain), rs.trainable(START)
    gradient, adam = jax.jit(jax.grad(lambda point: loss(build(point)))), optax.adam(0.05)
    for draw in np.random.default_rng(0).normal(0, 10, (30, len(point))):
        assert np.isfinite(jax.tree.leaves(gradient(dict(zip(point, draw, strict=True))))).all()
    state = adam.init(point)
    for _ in range(300):
        updates, state = adam.update(gradient(point), state)
        point = optax.apply_updates(point, updates)
    assert loss(build(point)) == pytest.approx(fit.rmse_vol**2, rel=0.01)


@pytest.mark.parametrize("name", AWKWARD)
def test_build_gives_the_model_back(name):
    model = AWKWARD[name]
    point, build = rs.trainable(model)
    built = build(point)
    assert jax.tree.structure(built) == jax.tree.structure(model)
    for new, old in zip(jax.tree.leaves(built), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(new, old, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", [*AWKWARD, "rs-vg", "rs-nig", "rs-hybrid"])
def test_every_point_is_a_valid_model_with_the_rest_untouched(name):
    model = AWKWARD.get(name) or template(name, 2, True)
    (point, build), random = rs.trainable(model), np.random.default_rng(0)
    for size in (1, 10, 1e3, 1e9):
        built = build({key: x + size * random.normal(size=x.shape) for key, x in point.items()})
        model_from_dict(model_to_dict(built))  # The constructors check it.
        assert built.curves is model.curves and built.regime is model.regime
        np.testing.assert_array_equal(built.dividend, model.dividend)


def test_a_parameter_that_starts_on_a_bound_can_leave_it():
    point, build = rs.trainable(AWKWARD["at bounds"])
    gap = jax.grad(lambda point: build(point).jumps.intensity[0] - build(point).diffusion.kappa)
    gradient = jax.jit(gap)(point)
    assert gradient["jumps.intensity"][0] > 1e-7 and gradient["kappa"] < -1e-7


def test_trainable_takes_the_options_of_calibrate():
    options = {"fix": {"shape[0]": 2, "scale": 0.3}, "bounds": {"sigma": (0.1, 0.2)}}
    point, build = rs.trainable(AWKWARD["own law"], fit_regime=True, **options)
    sizes = {"sigma": 1, "jumps.shape": 1, "generator": 2, "regime": 2}
    assert {name: x.size for name, x in point.items()} == sizes
    built = build(jax.tree.map(lambda x: x + 0.3, point))
    assert (built.jumps.shape[0], built.jumps.scale) == (2, 0.3) and built.jumps.shape[1] > 5
    assert 0.1 < built.diffusion.sigma < 0.2
    assert built.regime.sum() == pytest.approx(1) and abs(built.regime[0] - 0.3) > 0.01


@pytest.mark.slow
def test_lbfgs_ends_where_the_default_does_also_on_a_bound(chain, fit):
    found = rs.calibrate(chain, "heston", optimizer=optax.lbfgs())
    assert found.converged and found.rmse_vol == pytest.approx(fit.rmse_vol, rel=1e-4)
    columns = ["value", "standard_error"]
    np.testing.assert_allclose(found.parameters[columns], fit.parameters[columns], rtol=0.02)
    options = {"fix": {"kappa": 3}, "bounds": {"rho": (-0.5, None)}}
    held = rs.compare_models(chain, ["heston"], optimizer=optax.lbfgs(), **options).best
    assert held.at_bound == ("rho",) and held.model.diffusion.kappa == 3
    assert held.rmse_vol == pytest.approx(rs.calibrate(chain, "heston", **options).rmse_vol, 1e-4)
    copy = pickle.loads(pickle.dumps(held))
    assert copy.to_dict() == held.to_dict()
    assert copy._problem.space.family == held._problem.space.family


@pytest.mark.slow
def test_the_optimiser_alone_makes_the_descents(chain, tmp_path):
    start = rs.Model(rs.Heston(**HESTON | {"v0": 0.2}))
    idle = rs.calibrate_batch([chain], start, optimizer=optax.sgd(0.0), out=tmp_path)
    assert idle["v0"][0] == pytest.approx(0.2) and not idle["converged"][0]
    again = rs.calibrate_batch([chain], start, optimizer=optax.sgd(0.0), out=tmp_path)
    assert again["seconds"][0] == idle["seconds"][0]
    assert rs.calibrate_batch([chain], start, out=tmp_path)["v0"][0] < 0.06


def test_optimisers_are_equal_if_they_compute_the_same():
    def each():
        late = (optax.piecewise_constant_schedule(0.1, {step: 0.5}) for step in (500, 600))
        return [optax.lbfgs(), optax.adam(0.1), optax.adam(0.2), *map(optax.adam, late)]

    first, second = ([Optimizer.of(one, 5) for one in each()] for _ in range(2))
    assert first == second and len(set(first)) == 5


def test_a_fit_keeps_its_objective_with_the_start_in_its_own_order():
    start = two_regimes([0.35, 0.14], regime=0)
    problem = rs.calibrate(rs.synthetic_chain(start), start, penalty=0.5)._problem
    assert problem.settings.penalty == 0.5 and problem.surface.weight.sum() == pytest.approx(1)
    assert problem.space.origin[:2].tolist() == [0.14, 0.35]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: rs.calibrate(c, optimizer=optax.lbfgs), "with its brackets, got lbfgs"),
        (lambda c: rs.calibrate(c, optimizer="adam"), "must be an optax optimiser"),
        (lambda c: rs.calibration_loss(c, penalty=1), "penalty needs a Model as start"),
        (lambda c: rs.calibration_loss(c, min_maturity=50), "leaves none of 54 quotes"),
        (lambda c: rs.calibration_loss(c)(rs.trainable(START)[0]), "takes a Model"),
        (lambda c: rs.trainable("heston"), "model must be a Model"),
        (lambda c: rs.trainable(START)[1]({"v0": 0.0}), "with the keys"),
    ],
)
def test_bad_input_is_refused_with_its_cause(chain, call, message):
    with pytest.raises(ValueError, match=message):
        call(chain)
