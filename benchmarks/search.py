"""The table of searches in docs/calibration.md: `python -m benchmarks.search`.

Each way of searching gets the same number of starts for `rs-bates`, on the sample of each chain
that `calibrate` searches. With `--seeds`, it runs the whole of `calibrate` from five seeds instead.
With `--left-out`, it gives the errors on the DAX quotes, each from a fit that did not see it.
"""

import argparse
import dataclasses
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import optax

import rsjax as rs
from rsjax.calibration.search import devices
from rsjax.calibration.search.descent import Outcome
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.rounds import rough_descent
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.starts import scenario_starts

MARKET = Path(__file__).resolve().parents[2] / "shared" / "market"
CHAINS = {
    "DAX 2002": "dax_2002-07-05.csv",
    "SPX 2020": "cboe_spx_2020-03-20.dat",
    "SPX 2022": "cboe_spx_2022-06-10.csv",
    "SPX 2026": "yfinance_spx_2026-01-30.csv",
}
STARTS, SEED, NODES = 18, 0, 768
Points = list[np.ndarray]
# An optimiser and its steps in tens. Or for Levenberg-Marquardt, the steps of Adam that it begins
# with, and its evaluations in all.
Leg = tuple[optax.GradientTransformation | int, int]
ADAM, LBFGS = optax.adam(0.1), optax.lbfgs()


def descend(problem: Problem, points: Points, legs: list[Leg]) -> list[Outcome]:
    for kind, evaluations in legs:
        optimizer, adam_steps = (None, kind) if isinstance(kind, int) else (kind, 0)
        settings = dataclasses.replace(problem.settings, optimizer=optimizer)
        descent = rough_descent(dataclasses.replace(problem, settings=settings))
        budget = {"evaluations": evaluations, "adam_steps": adam_steps, "most_nodes": NODES}
        descents = [descent(point, **budget) for point in points]
        outcomes = list(devices.run(problem.space.family, descents, problem.tiled[0].tiles))
        points = [outcome.point for outcome in outcomes]
    return outcomes


def random(problem: Problem) -> Points:
    return problem.space.random_starts(STARTS, problem.surface.level(), SEED)


def scenarios(problem: Problem) -> Points:
    return scenario_starts(problem.space, STARTS, problem.surface.level(), SEED)


def nested(problem: Problem) -> Points:
    """Random starts, with the parameters of a fit of Bates or of Heston in today's regime."""
    space, starts = problem.space, []
    fits = [rs.calibrate(problem.chain, name, holdout=0) for name in ("bates", "heston")]
    for turn, point in enumerate(random(problem)):
        values, fitted = space.values(point), fits[turn // 2 % 2].parameters["value"]
        today = values[space.family.where("regime")].argmax()
        for place, entry in enumerate(space.family.parameters):
            if entry.field in fitted and entry.regimes in ((), (today,)):
                values[place] = fitted[entry.field]
        starts.append(space.start_at(values))
    return starts


SEARCHES: dict[tuple[str, str], tuple[Callable[[Problem], Points], list[Leg]]] = {
    ("Random", "Adam, 40 steps"): (random, [(ADAM, 4)]),
    ("Random", "L-BFGS, 30 steps"): (random, [(LBFGS, 3)]),
    ("Random", "LM"): (random, [(0, 24)]),
    ("Random", "Adam, 2 steps, then LM"): (random, [(2, 24)]),
    ("Random", "Adam, 20 steps, then LM"): (random, [(ADAM, 2), (0, 24)]),
    ("Random", "L-BFGS, 20 steps, then LM"): (random, [(LBFGS, 2), (0, 24)]),
    ("Nested fits", "LM"): (nested, [(0, 24)]),
    ("Scenarios", "LM"): (scenarios, [(0, 24)]),
    ("Scenarios", "Adam, 2 steps, then LM"): (scenarios, [(2, 24)]),
}


def searches(chains: dict[str, rs.Chain]) -> None:
    settings = Settings()
    space = Space.of("rs-bates", settings)
    problems = [Problem.of(chain, space, settings) for chain in chains.values()]
    descend(problems[0], random(problems[0])[:1], [(one, 2) for one in (0, ADAM, LBFGS)])
    print(f"| Starts | Descent | {' | '.join(chains)} | Seconds |\n" + "| --- " * 7 + "|")
    for name, (starts, legs) in SEARCHES.items():
        points, cells = [starts(problem) for problem in problems], []
        began = time.process_time()
        for problem, own in zip(problems, points, strict=True):
            errors = [o.evaluation.cost**0.5 for o in descend(problem, own, legs)]
            cells.append(f"{min(errors):.3f} ({np.quantile(errors, 0.25):.2f})")
        seconds = (time.process_time() - began) / len(problems)
        print(f"| {' | '.join([*name, *cells])} | {seconds:.1f} |", flush=True)


def seeds(chains: dict[str, rs.Chain]) -> None:
    for name, chain in chains.items():
        fits = [rs.calibrate(chain, "rs-bates", seed=seed) for seed in range(5)]
        errors = ", ".join(f"{fit.rmse_vol:.3f}" for fit in fits)
        print(f"{name}: {errors} in {np.median([fit.seconds for fit in fits]):.1f} s", flush=True)


def left_out(chains: dict[str, rs.Chain]) -> None:
    """Five fits, each from fresh starts and without every fifth quote."""
    chain = chains["DAX 2002"]
    for name in ("bates", "rs-bates"):
        squares = 0.0
        for fold in range(5):
            unseen = chain.quotes.index % 5 == fold
            seen = dataclasses.replace(chain, quotes=chain.quotes[~unseen].reset_index(drop=True))
            model = rs.calibrate(seen, name, holdout=0).model
            strike, maturity, vol = chain.quotes[["strike", "maturity", "implied_vol"]].to_numpy().T
            errors = 100 * (np.asarray(rs.model_vol(model, strike, maturity, chain.spot)) - vol)
            squares += np.sum(errors[unseen] ** 2)
        whole = len(chain) * rs.calibrate(chain, name).rmse_vol ** 2
        print(f"{name}: sum of squares {whole:.1f} in sample, {squares:.1f} left out", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.search", description=__doc__)
    parser.add_argument("--seeds", action="store_const", dest="job", const=seeds)
    parser.add_argument("--left-out", action="store_const", dest="job", const=left_out)
    job = parser.parse_args().job or searches
    if not MARKET.is_dir():
        sys.exit("the market files are not beside this checkout, in ../shared")
    job({name: rs.read_chain(MARKET / file) for name, file in CHAINS.items()})
