"""The problem of a refit: new quotes, from an earlier `Calibration` and with its options."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np

from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search.earlier import Earlier, Pull
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.surface import select
from rsjax.market.chain import Chain
from rsjax.models import Model

Function = TypeVar("Function", bound=Callable[..., Any])

Start = str | Model | Calibration

_STRUCTURE = "regimes", "switch_jumps", "fit_regime"
# These change neither what is minimised, once the pulls are continued, nor what is reported.
_IDLE = "penalty", "seed", "starts", "fix", "bounds", "single_precision"


def inheriting(fit: Function) -> Function:
    """For a function of quotes and a model: an earlier fit has the options that are not given."""

    @functools.wraps(fit)
    def call(*given: Any, **options: Any) -> Any:
        earlier = given[1] if len(given) > 1 else options.get("model")
        return fit(*given, **inherited(earlier) | options)

    return call  # type: ignore[return-value]


def inherited(fit: Any) -> dict[str, Any]:
    """Its bounds hold what `fix` and `bounds` said, and its starts were for a full search."""
    if not isinstance(fit, Calibration):
        return {}
    own = vars(fit._solved().settings)
    return {name: x for name, x in own.items() if name not in ("fix", "bounds", "starts")}


def space_of(
    model: Any, settings: Settings, chain: Chain | None = None, *, keeps_pull: bool = False
) -> Space:
    """That of a name, of a model, or of a refit from a `Calibration`, to the `chain` if known."""
    if not isinstance(model, Calibration):
        return Space.of(model, settings)
    before = model._solved()
    own = vars(before.settings) | {"regimes": settings.regimes and model.model.regimes}
    for name in (x for x in _STRUCTURE if getattr(settings, x) != own[x]):
        raise ValueError(f"a refit cannot change {name}: start from fit.model, or from a name")
    is_same_date = chain is not None and chain.date == model.chain.date
    if chain is not None and chain.date is None:
        is_same_date &= has_same_quotes(select(chain, before.settings), before.chain)
    earlier = earlier_of(model, is_same_date or keeps_pull)
    space = replace(before.space, cash_dividends=model.model.cash_dividends)
    space = space.constrained(settings, model.model).after(earlier)
    return space.later(earlier.years_to(chain.date)) if chain is not None else space


def earlier_of(fit: Calibration, is_same_date: bool = False) -> Earlier:
    problem = fit._solved()
    assert problem.optimum is not None
    point, _, anchor, kept = problem.optimum
    plain = fit.without_leverage.rmse_vol if fit.without_leverage else fit._saved_without[0]
    kept = point[: problem.space.family.size] if kept is None else kept
    pulls = Pull(problem.penalty, problem.space.anchor), Pull(problem.settings.penalty, kept)
    market = plain or fit.rmse_vol, fit.chain.spot, fit.chain.date
    return Earlier(fit.model, point, *market, anchor, pulls if is_same_date else None)


def unchanged(problem: Problem, fit: Any) -> Calibration | None:
    """The earlier fit, if it is a minimum of this refit too. A descent would only add its noise."""
    if not isinstance(fit, Calibration):
        return None
    before = fit._solved()
    assert before.optimum is not None and problem.space.earlier is not None
    now, then = (
        {name: x for name, x in vars(own.settings).items() if name not in _IDLE}
        for own in (problem, before)
    )
    is_same = now == then and np.array_equal(problem.space.box, before.space.box)
    is_held = (
        problem.settings.penalty >= before.settings.penalty and problem.settings.starts is None
    )
    if not (is_same and is_held and problem.space.earlier.pulls is not None):
        return None
    if not has_same_quotes(problem.chain, before.chain):
        return None
    optimum = before.optimum._replace(kept=problem.kept())
    return replace(fit, _problem=replace(problem, optimum=optimum))


def has_same_quotes(one: Chain, other: Chain) -> bool:
    """To the digits that a saved fit keeps."""

    def numbers(chain: Chain) -> np.ndarray:
        names = ["maturity", "strike", "forward", "discount", "implied_vol", "bid", "ask"]
        quotes = chain.quotes.sort_values(names[:2])[names].to_numpy(float).ravel()
        return np.hstack([chain.spot, quotes, *jax.tree.leaves(chain.cash_dividends)])

    ours, theirs = numbers(one), numbers(other)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 1e-12, 0, equal_nan=True)
