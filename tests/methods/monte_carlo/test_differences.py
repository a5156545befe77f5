"""Any derivative by the table's shifts, from just the markets that it needs."""

from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsjax as rs
from rsjax.greeks import automatic, table
from rsjax.methods.base import for_derivatives
from rsjax.methods.monte_carlo import bumps, pathwise
from rsjax.methods.monte_carlo.markets import BumpedMarkets
from tests.cases import MODELS
from tests.methods.monte_carlo import closed_forms as exact
from tests.methods.monte_carlo.agreement import agree
from tests.methods.monte_carlo.closed_forms import DIVIDEND, RATE, SIGMA

slow = pytest.mark.slow
MODEL, SPOT = rs.Model(rs.BlackScholes(SIGMA), rate=RATE, dividend=DIVIDEND), np.asarray(100.0)
CALL = rs.European(110.0, 1.0)
CHARM, VERA = ("spot", "time"), ("volatility", "rate")
STEPS = {"spot": 0.02, "volatility": 2e-4, "time": 5e-4, "rate": 2e-4, "dividend": 2e-4}


class MoreShifts(NamedTuple):
    spot: float = 0.0
    volatility: float = 0.0
    time: float = 0.0
    rate: float = 0.0
    dividend: float = 0.0

    def apply(self, model, contract, spot):
        model = model._with(dividend=model.dividend + self.dividend)
        return table.Shifts(*self[:4]).apply(model, contract, spot)


def derivatives(contract, wanted, paths):
    method, contract = for_derivatives(rs.MonteCarlo(paths)).prepare(MODEL, contract, SPOT)
    found, error, *_ = method.derivatives(MODEL, contract, SPOT, wanted)
    return {by: (found[by], error[by]) for by in wanted}


def by_differences(formula, by, steps=STEPS, **shifts):
    if not by:
        return formula(**shifts)
    name, step = by[0], steps[by[0]]
    moved = ({name: shifts.get(name, 0) + x} for x in (step, -step))
    up, down = (by_differences(formula, by[1:], steps, **shifts | x) for x in moved)
    return (up - down) / (2 * step)


def black_scholes(spot=0, volatility=0, time=0, rate=0, dividend=0):
    life, rate = 1 - time, RATE + rate
    forward = (100 + spot) * np.exp((rate - DIVIDEND - dividend) * life)
    return float(rs.black(SIGMA + volatility, forward, 110.0, life, np.exp(-rate * life)))


@pytest.mark.parametrize("is_pathwise", [False, pytest.param(True, marks=slow)])
def test_every_derivative_by_the_shifts_and_by_a_new_one(monkeypatch, is_pathwise):
    monkeypatch.setattr(pathwise, "may_apply", lambda *_: is_pathwise)
    monkeypatch.setattr(automatic, "Shifts", MoreShifts)
    monkeypatch.setattr(
        bumps, "ordinary_moves", lambda x: MoreShifts(*table.ordinary_moves(x), 0.005)
    )
    wanted = [x for n in (1, 2) for x in combinations_with_replacement(MoreShifts._fields, n)]
    assert CHARM in wanted and VERA in wanted
    for by, found in derivatives(CALL, tuple(wanted), paths=100).items():
        value = by_differences(black_scholes, by)
        agree(found, value, slack=5e-5 * abs(value), cap=0.001)


@slow
def test_charm_and_vera_of_a_sampled_payoff():
    call = rs.PathPayoff(lambda spots: jnp.maximum(spots[-1] - 110, 0), 1.0, [0.5, 1.0])
    for by, found in derivatives(call, (CHARM, VERA), paths=400_000).items():
        agree(found, by_differences(black_scholes, by), cap=0.1)


@slow
def test_second_derivatives_that_move_the_exercise_boundary():
    def bermudan(volatility=0, rate=0):
        market = {"sigma": SIGMA + volatility, "rate": RATE + rate}
        return exact.bermudan(110, "put", [90, 180, 270, 360], **market)

    steps = {"volatility": 0.01, "rate": 0.005}
    for by, found in derivatives(
        rs.Bermudan(110, 1.0, "put", 4), (VERA, ("rate",) * 2), 200_000
    ).items():
        value = by_differences(bermudan, by, steps)
        assert abs(found[0] - value) < min(4 * found[1], 0.25 * abs(value)), by


@pytest.mark.parametrize(
    ("model", "only", "count"),
    [
        ("heston", [], 1),
        ("heston", ["delta"], 1 + 4),
        ("heston", ["delta", "gamma", "theta"], 1 + 4 + 3),
        ("heston", list(table.GREEKS), 1 + 4 + 4 + 3 + 4 + 4),
        ("heston", ["parameters"], 1 + 2 * 5),
        ("black-scholes", ["parameters"], 1),
    ],
)
def test_only_the_markets_that_are_needed_are_priced(model, only, count):
    wanted = tuple((table.GREEKS | {"parameters": table.PARAMETERS})[x] for x in only)
    method, call = for_derivatives(rs.MonteCarlo()).prepare(MODELS[model], CALL, SPOT)
    of = partial(BumpedMarkets.of, wanted=wanted)
    assert len(jax.eval_shape(of, method.run, MODELS[model], call, SPOT).moves.policy) == count


def test_only_the_parameters():
    found = rs.greeks(MODEL, CALL, 100.0, rs.MonteCarlo(100), only="parameters")
    assert found.delta is None
    mine = found.parameters.diffusion.sigma, found.parameters.dividend
    expected = [by_differences(black_scholes, (x,)) for x in ("volatility", "dividend")]
    np.testing.assert_allclose(mine, expected, rtol=1e-5)
