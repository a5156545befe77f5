"""Monte Carlo against QuantLib and PyFENG, against its own floor, and in memory.

`python -m benchmarks.monte_carlo PATHS [gradient]` prints the peak memory of one long run.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import rsjax as rs
from benchmarks.harness import Row, Timing, measure, peak_bytes
from rsjax.methods.monte_carlo.randomness import RandomNumbers, advance
from rsjax.models.schemes import rough_log

SPOT, RATE, STEPS = 100.0, 0.03, 32
V0, KAPPA, THETA, XI, RHO = 0.03, 3.0, 0.05, 1.0, -0.75
MODEL = rs.Model(rs.Heston(V0, KAPPA, THETA, XI, RHO), rate=RATE)
CALL = rs.European(100.0, 1.0)


def ours(paths: int, budget: float = 1.5) -> Timing:
    """The time of the price, with its `Estimate`. No peer measures its steps' bias either."""
    given = MODEL, CALL, SPOT, rs.MonteCarlo(paths, STEPS)
    return measure(partial(rs.price, *given), budget)._replace(result=rs.estimate(*given))


def cost_of_the_error(paths: int = 100_000) -> Row:
    given = MODEL, CALL, SPOT, rs.MonteCarlo(paths, STEPS)
    return Row(
        "A Heston call's `estimate`",
        measure(partial(rs.estimate, *given)),
        "Its `price`",
        ours(paths),
    )


def against_quantlib(exact: float, wanted: float = 0.02) -> Row:
    """Both take Andersen's step. A pilot run sets the paths that each needs."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, ql.Actual365Fixed()))
        for x in (RATE, 0.0)
    )
    process = ql.HestonProcess(rate, dividend, ql.makeQuoteHandle(SPOT), V0, KAPPA, THETA, XI, RHO)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))

    def theirs(paths: int, steps: int) -> tuple[float, float]:
        option.setPricingEngine(
            ql.MCEuropeanHestonEngine(
                process, "pr", steps, antitheticVariate=True, requiredSamples=paths // 2, seed=1
            )
        )
        return option.NPV(), option.errorEstimate()

    def peer(paths: int, budget: float = 1.5) -> Timing:
        return measure(partial(theirs, paths, STEPS), budget)

    timings, counts, pilot = [], [], 20_000
    for timed in ours, peer:
        trial = timed(pilot, budget=0)
        counts.append(2 * round(pilot * (float(trial.result[1]) / wanted) ** 2 / 2))
        timings.append(timed(counts[-1])._replace(first=trial.first))
    return Row(
        f"Heston Monte Carlo, time to an error of {wanted}",
        timings[0],
        "QuantLib MCEuropeanHestonEngine, antithetic",
        timings[1],
        target=5,
        error=float(timings[0].result.error),
        their_error=timings[1].result[1],
        holds=all(abs(x.result[0] - exact) < 4 * x.result[1] for x in timings),
        note=f"{counts[0]:,} paths against {counts[1]:,}",
    )


def asian_against_quantlib(wanted: float = 0.001) -> Row:
    """QuantLib has its geometric control variate and antithetic paths, or its Sobol points."""
    import QuantLib as ql

    today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
    process = ql.BlackScholesProcess(
        ql.makeQuoteHandle(SPOT),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days)),
    )
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(today + 360)
    dates = [today + 30 * month for month in range(1, 13)]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, *terms)
    option.setPricingEngine(ql.ChoiAsianEngine(process, 10, 2**14))
    exact, model = option.NPV(), rs.Model(rs.BlackScholes(0.25), rate=RATE)

    def theirs(paths: int, numbers: str, seed: int) -> float:
        settings = {
            "brownianBridge": True,
            "controlVariate": True,
            "antitheticVariate": numbers == "pr",
        }
        option.setPricingEngine(
            ql.MCDiscreteArithmeticAPEngine(
                process, numbers, requiredSamples=paths, seed=seed, **settings
            )
        )
        return option.NPV()

    def mine(paths: int, numbers: str, seed: int) -> float:
        method = rs.MonteCarlo(paths, seed=seed, sobol=numbers == "ld")
        return float(rs.price(model, rs.Asian(100, 1.0, dates=12), SPOT, method))

    def best(price: Callable[[int, str, int], float]) -> tuple[Timing, float, str]:
        """The quicker kind of numbers, with paths doubled until the error is small enough twice."""
        found = []
        for numbers in "pr", "ld":

            def error(paths: int, numbers: str = numbers) -> float:
                return np.sqrt(
                    np.mean([(price(paths, numbers, n) - exact) ** 2 for n in range(1, 5)])
                )

            paths = 1024
            while (miss := max(error(paths), error(2 * paths))) > wanted and paths < 2**16:
                paths *= 2
            if miss <= wanted:
                timing = measure(partial(price, paths, numbers, 1), budget=0.5)
                found.append(
                    (timing, miss, f"{paths:,} {'Sobol' if numbers == 'ld' else 'random'}")
                )
        return min(found, key=lambda x: x[0].seconds)

    (timing, error, used), (their_timing, their_error, they_used) = best(mine), best(theirs)
    work, peer = f"Asian by Monte Carlo, time to an error of {wanted}", "QuantLib, with its control"
    note = f"{used} paths against {they_used}"
    return Row(work, timing, peer, their_timing, error=error, their_error=their_error, note=note)


def against_pyfeng(xi: float, wanted: float = 0.01) -> Row:
    """Each side's standard error is its spread over seeds, which sets the paths that it needs."""
    import pyfeng

    peer = pyfeng.HestonMcAndersen2008(V0, vov=xi, rho=RHO, mr=KAPPA, theta=THETA, intr=RATE)
    model = rs.Model(rs.Heston(V0, KAPPA, THETA, xi, RHO), rate=RATE)
    exact, has_feller = float(rs.price(model, CALL, SPOT)), xi**2 <= 2 * KAPPA * THETA

    def mine(paths: int, seed: int = 0) -> jax.Array:
        return rs.price(model, CALL, SPOT, rs.MonteCarlo(paths, STEPS, seed))

    def theirs(paths: int, seed: int = 0) -> float:
        peer.configure(n_path=paths, dt=1 / STEPS, rn_seed=seed)
        return peer.price(100.0, SPOT, 1.0)

    timings, counts, unbiased, pilot, seeds = [], [], True, 5000, 200
    for price in mine, theirs:
        prices = np.array([price(pilot, seed) for seed in range(seeds)])
        spread = prices.std(ddof=1)
        unbiased &= bool(abs(prices.mean() - exact) < 4 * spread / seeds**0.5 + 1e-4 * SPOT)
        counts.append(2 * round(pilot * (spread / wanted) ** 2 / 2))
        timings.append(measure(lambda price=price: price(counts[-1])))
    return Row(
        f"Heston paths to an error of {wanted}, Feller {'holding' if has_feller else 'failing'}",
        timings[0],
        "PyFENG QE",
        timings[1],
        target=None if has_feller else 5,
        error=wanted,
        their_error=wanted,
        holds=unbiased,
        note=f"{counts[0]:,} paths against {counts[1]:,}",
    )


def against_paths() -> list[Row]:
    rows = []
    for paths in 10_000, 100_000, 1_000_000:
        timing = ours(paths, budget=0.5)
        note = f"{timing.seconds / (paths * STEPS) * 1e9:.1f} ns a step"
        rows.append(
            Row(f"Heston, {paths:,} paths", timing, error=float(timing.result.error), note=note)
        )
    return rows


def against_the_floor(paths: int = 102_400, block: int = 512) -> Row:
    """A step takes a normal for each pair of paths, and two roots and two logs for each path."""

    @jax.jit
    def floor(seed: jax.Array) -> jax.Array:
        random = RandomNumbers(seed, jnp.arange(block // 2), antithetic=True)

        def step(_: jax.Array, carry: tuple) -> tuple:
            (streams, total), (draw,) = carry, random.step_draws(carry[0], jnp.int32(-1))
            roots = jnp.sqrt(draw.uniform) + jnp.sqrt(6 + draw.normal)
            logs = rough_log(draw.uniform) + rough_log(1 - draw.uniform)
            return advance(streams), total + roots + logs

        start = random.streams(1), jnp.zeros(random.shape)
        return lax.fori_loop(0, paths // block * STEPS, step, start)[1]

    mine, least = ours(paths), measure(lambda: floor(np.uint32(0)))
    note = f"the whole price costs {mine.seconds / least.seconds:.1f} times this floor"
    return Row(
        "The Heston path kernel", mine, "its random numbers, roots and logs", least, note=note
    )


def memory(paths: int, *what: str) -> Row:
    """In a process of its own, so that the peak is this run's, with JAX and the compiler in it."""
    command = [sys.executable, "-m", "benchmarks.monte_carlo", str(paths), *what]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    peak, seconds = map(float, output.split())
    work = f"Heston {'gradient' if what else 'price'}, {paths:,} paths by 250 steps"
    return Row(work, Timing(None, seconds, 0.0), holds=peak < 1, note=f"peak memory {peak:.2f} GB")


def run() -> list[Row]:
    exact = float(rs.price(MODEL, CALL, SPOT))
    peers = [
        against_quantlib(exact),
        asian_against_quantlib(),
        against_pyfeng(XI),
        against_pyfeng(0.5),
        against_the_floor(),
        cost_of_the_error(),
    ]
    # The count of paths is only a loop's bound, so the shorter gradient is the same program.
    return [*peers, *against_paths(), memory(10_000_000), memory(100_000, "gradient")]


if __name__ == "__main__":
    function = jax.grad(rs.price) if "gradient" in sys.argv else rs.price
    jax.block_until_ready(function(MODEL, CALL, SPOT, rs.MonteCarlo(100, 250)))
    began = time.perf_counter()
    jax.block_until_ready(function(MODEL, CALL, SPOT, rs.MonteCarlo(int(sys.argv[1]), 250)))
    print(peak_bytes() / 1e9, time.perf_counter() - began)
