import dataclasses

import jax
import numpy as np
import pytest

import rsjax as rs
from tests.cases import MODELS

TWO = [[-1, 1], [2, -2]]
FLAT = rs.BlackScholes(0.2)
CIR = rs.CIR(0.3, 1, 0.5, 0.2)

BAD = {
    "rho must be between -1 and 1, got -1.5": lambda: rs.Heston(0.04, 1, 0.04, 0.5, -1.5),
    "sigma must be finite, got nan": lambda: rs.BlackScholes([0.2, np.nan]),
    "sigma must be at least 0, got -0.2": lambda: rs.BlackScholes(-0.2),
    "sigma must be a number": lambda: rs.BlackScholes("20%"),
    "sigma must be one number or one per regime": lambda: rs.BlackScholes([]),
    "v0 cannot switch": lambda: rs.Heston([0.04, 0.05], 1, 0.04, 0.5, -0.5),
    "alpha cannot switch": lambda: rs.HullWhite(0.02, [0.1, 0.2], 0.03, 0.01),
    "mean cannot switch.*CIR": lambda: rs.MertonJumps(CIR, [-0.1, 0.1], 0.1),
    "mean_up must be below 1, got 25.*rate": lambda: rs.KouJumps(1, 0.5, 25, 0.1),
    "mean_down must be below 2, got 10.*rate": lambda: rs.KouJumps(1, 0.5, 0.1, 10),
    "mean_down must be at least 0": lambda: rs.KouJumps(1, 0.5, 0.1, -0.1),
    "intensity must be a number or CIR": lambda: rs.MertonJumps(rs.HullWhite(0, 1, 0, 0), 0, 0.1),
    "generator.*transition matrix": lambda: rs.Model(FLAT, generator=[[0.9, 0.1], [0.2, 0.8]]),
    "generator.*row 1": lambda: rs.Model(FLAT, generator=[[-1, 1], [2, -1]]),
    "generator.*at least 0 off": lambda: rs.Model(FLAT, generator=[[1, -1], [-2, 2]]),
    "generator must be a square": lambda: rs.Model(FLAT, generator=[[-1, 1]]),
    "generator must be a number or a regular": lambda: rs.Model(FLAT, generator=[[-1, 1], [0]]),
    "diffusion.sigma.*has 2": lambda: rs.Model(rs.BlackScholes([0.1, 0.2, 0.3]), generator=TWO),
    "rate.*without a generator": lambda: rs.Model(FLAT, rate=[0.01, 0.02]),
    "rate.*has 2": lambda: rs.Model(FLAT, generator=TWO, rate=[0.01]),
    "regime must be an index from 0 to 1": lambda: rs.Model(FLAT, generator=TWO, regime=2),
    "regime must be a whole": lambda: rs.Model(FLAT, generator=TWO, regime=0.5),
    "regime probabilities must sum to 1": lambda: rs.Model(FLAT, generator=TWO, regime=[0.5, 0.6]),
    "switch_jumps must be 2 by 2": lambda: rs.Model(FLAT, generator=TWO, switch_jumps=[0, 0.1]),
    "switch_jumps.*diagonal": lambda: rs.Model(FLAT, generator=TWO, switch_jumps=np.ones((2, 2))),
    "diffusion must be BlackScholes, Heston, RoughHeston": lambda: rs.Model(0.2),
    "curves.maturity must be in increasing order": lambda: rs.Curves([1, 1], [0.9, 0.9], [1, 1]),
    "curves.carry.*one number per maturity": lambda: rs.Curves([1, 2], [0.9, 0.8], [1]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_the_parameter_and_the_rule(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def test_numbers_become_floating_point_leaves():
    model = rs.Model(rs.Heston(1, 2, [1, 2], 1, 0), generator=TWO, regime=1, rate=0)
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(model))
    assert model.regime == 1
    assert model.probabilities.tolist() == [0, 1]


def test_a_model_is_immutable_and_replace_checks_again():
    model = MODELS["rs-hybrid"]
    with pytest.raises(AttributeError):
        model.regime = 0
    assert dataclasses.replace(model, regime=0).regime == 0
    with pytest.raises(ValueError, match="regime"):
        dataclasses.replace(model, regime=5)


def test_jax_rebuilds_a_model_unchecked():
    negated = jax.tree.map(lambda leaf: -3 * leaf, MODELS["rs-hybrid"])
    assert negated.diffusion.rho == 1.5
