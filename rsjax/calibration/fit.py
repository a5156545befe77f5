"""`calibrate`: a chain and a family in, a fitted model out."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any

from rsjax._core.progress import Progress
from rsjax.calibration.leverage.fit import compile_ahead, finish
from rsjax.calibration.precision import in_double_precision
from rsjax.calibration.refit import inheriting, space_of, unchanged
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search.lockstep import run_together
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.settings import Settings
from rsjax.execution import threads
from rsjax.market.chain import Chain
from rsjax.market.read import read_chain
from rsjax.models import Model

DEFAULT_MODEL = "rs-merton"


@in_double_precision
@inheriting
def calibrate(
    chain: Any,
    model: str | Model | Calibration = DEFAULT_MODEL,
    *,
    regimes: int | None = None,
    switch_jumps: bool = True,
    fit_regime: bool = False,
    weights: str = "equal",
    loss: str = "squared",
    loss_scale: float = 0.5,
    min_maturity: float | None = None,
    max_maturity: float | None = None,
    min_delta: float | None = None,
    max_delta: float | None = None,
    fix: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    penalty: float = 0.0,
    starts: int | None = None,
    holdout: float = 0.2,
    seed: int = 0,
    progress: Progress | None = None,
    optimizer: Any = None,
    leverage: str | None = None,
    single_precision: bool = False,
) -> Calibration:
    """Fit a model to option quotes, by least squares in implied volatility.

    Many starts take a few steps of Adam and then of Levenberg-Marquardt on a sample of the quotes.
    The poorer ones are dropped in rounds, and the best is polished on all the quotes.

    Args:
        chain: a `Chain`, or a path or DataFrame for `read_chain`.
        model: "black-scholes", "merton", "kou", "vg", "nig", "heston", "bates",
            "double-heston" or "rough-heston"; any of them with "rs-" in front; "rs-hybrid"; a
            `Model` to start from, whose structure the fit keeps; or an earlier `Calibration`, for
            a refit. That keeps its options, its leverage and its regimes' labels, and leaves its
            minimum only for a clearly better one.
        regimes: how many, for a name with "rs-". Two by default, and at most 8.
        switch_jumps: whether the price may jump when the regime changes.
        fit_regime: fit the probabilities of today's regime, in place of choosing one.
        weights: on the squared errors: "equal", "spread" (one over the squared bid-ask spread in
            volatility) or "vega".
        loss: "squared", or the robust "huber" or "cauchy".
        loss_scale: the error, in volatility points, beyond which a robust loss gives way.
        min_maturity, max_maturity: the maturities to keep, in years.
        min_delta, max_delta: the absolute forward deltas to keep, of the option out of the money
            at each strike. `min_delta=0.02` keeps the quotes between 2 and 98 delta.
        fix: values by parameter, as in `{"kappa": 2, "sigma[0]": 0.1}`. A name with no index
            means every regime.
        bounds: `(lower, upper)` by parameter, in place of the defaults. None keeps a default.
        penalty: with a model or a fit to start from, what it costs to move a parameter by a factor
            of e, in squared volatility points of mean error.
        starts: how many. By default 3 to 48, by the size of the family; from a `Model`, only that
            model in each of its regimes.
        holdout: the share of quotes that a second fit leaves out, to measure the error on them.
        seed: of the starts. The same seed gives the same result on any number of devices.
        progress: called with the name of the stage and the share of the work that is done.
        optimizer: an optax optimiser, such as `optax.lbfgs()`, to make every descent of the
            search.
        leverage: "time" or "local", to go on and fit a `Leverage` in time, or in time and the
            price, with the parameters. By default, the kind that a starting `Model` has.
        single_precision: search in 32 bits and polish in 64, for a GPU that is slow in 64. It is
            the default under `JAX_ENABLE_X64=0`.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> round(float(fit.model.diffusion.sigma), 2), round(fit.rmse_vol, 1)
    (0.2, 4.5)
    """
    settings = Settings(
        regimes=regimes,
        switch_jumps=switch_jumps,
        fit_regime=fit_regime,
        weights=weights,
        loss=loss,
        loss_scale=loss_scale,
        min_maturity=min_maturity,
        max_maturity=max_maturity,
        min_delta=min_delta,
        max_delta=max_delta,
        fix=fix or {},
        bounds=bounds or {},
        penalty=penalty,
        starts=starts,
        holdout=holdout,
        seed=seed,
        optimizer=optimizer,
        leverage=leverage,
        single_precision=single_precision,
    )
    known = as_chain(chain) if isinstance(model, Calibration) else None
    space = space_of(model, settings, known)
    problem = Problem.of(as_chain(chain) if known is None else known, space, settings)
    return unchanged(problem, model) or solve(problem, progress)


def as_chain(source: Any) -> Chain:
    return source if isinstance(source, Chain) else read_chain(source)


def solve(problem: Problem, progress: Progress | None) -> Calibration:
    began = time.perf_counter()
    searching, finishing = by_stage(progress, problem.settings.leverage)
    # Much of a search keeps only one core busy. A refit is over sooner than this would be.
    is_long = problem.settings.leverage and not problem.space.is_refit
    with threads.precompile(partial(compile_ahead, problem) if is_long else None):
        (solution,) = run_together([problem], searching)
        return finish(problem, solution, time.perf_counter() - began, finishing)


def by_stage(
    progress: Progress | None, leverage: str | None
) -> tuple[Progress | None, Progress | None]:
    """Progress for the search, and for the fit of any leverage after it."""
    if progress is None or leverage is None:
        return progress, None
    return (
        lambda stage, done: progress(stage, done / 2),
        lambda stage, done: progress(stage, (1 + done) / 2),
    )


def part_of(progress: Progress | None, label: str, start: float, share: float) -> Progress | None:
    """Progress for a piece of a larger job."""
    if progress is None:
        return None
    return lambda stage, done: progress(
        f"{label}: {stage.lower()}" if label else stage, start + share * done
    )
