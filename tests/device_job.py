"""Work for test_devices.py to run in processes of their own. Prints its results as JSON."""

import json
import sys

import jax
import numpy as np
import pandas as pd

import rsjax as rs
from rsjax.execution import hardware


def sharded():
    model = rs.Model(rs.BlackScholes([0.15, 0.4]), generator=[[-1, 1], [3, -3]], rate=0.03)
    method = rs.MonteCarlo(paths=70_000, seed=3, controls=False)
    paths = rs.estimate(model, rs.Asian([90, 110], 1.0, dates=4), 100.0, method)
    greeks = rs.greeks(model, rs.European(100, 1.0), 100.0, method)
    spots = rs.simulate(model, 100.0, [0.5, 1.0], paths=3000).spot
    maturity, strike = np.repeat([0.25, 1.0], 5), np.tile([80.0, 90, 100, 110, 120], 2)
    smile = 0.2 + 0.3 * np.log(strike / 105) ** 2 / np.sqrt(maturity)
    quotes = {"maturity": maturity, "strike": strike, "implied_vol": smile}
    table = pd.DataFrame(quotes).assign(forward=100.0, discount=1.0, spot=100.0)
    fit = rs.calibrate(table, "merton", starts=6, seed=3)
    days = [table.assign(date=f"2024-03-0{4 + i}", implied_vol=smile + i / 50) for i in range(4)]
    panel = rs.calibrate_panel(pd.concat(days), "heston", starts=2, holdout=0)
    with hardware.as_accelerator():
        puts, grid = rs.American([90, 100, 110], 1.0, "put"), rs.Grid(nodes=64)
        wide = jax.value_and_grad(lambda spot: rs.price(model, puts, spot, grid) @ np.arange(3.0))
        wide = [*wide(100.0), *rs.estimate(model, rs.European(100, 1.0), 100.0, method)]
    return {
        "devices": jax.device_count(),
        "as accelerators": list(map(float, wide)),
        "paths": np.asarray(paths).tolist(),
        "greeks": [float(x) for x in (*greeks[:-1], greeks.parameters.rate)],
        "rows held": [len(shard.data) for shard in spots.addressable_shards],
        "simulated": np.asarray(jax.jit(lambda x: jax.numpy.arange(3000) @ x)(spots)).tolist(),
        "fit": fit.parameters["value"].tolist(),
        "panel": [*panel.parameters["value"], *panel.states["v0"]],
    }


def long_run():
    """Long enough that, left to themselves, the devices would finish seconds apart."""
    model = rs.Model(rs.Heston(0.03, 3.0, 0.05, 1.0, -0.75))
    found = rs.estimate(model, rs.European(100, 1.0), 100.0, rs.MonteCarlo(1_500_000, 250))
    return {"devices": jax.device_count(), "price": float(found.price), "error": float(found.error)}


def single_precision():
    from tests.cases import CASES  # It makes arrays, which must wait for `jax.distributed`.

    results = {}
    for name, method in (
        ("lewis-one-year", rs.Fourier()),
        ("crash-surface", rs.Fourier()),
        ("lewis-one-year", rs.MonteCarlo(paths=400_000, steps=64)),
    ):
        case = CASES[name]
        found = rs.estimate(case.model, case.contract, case.spot, method)
        results[f"{type(method).__name__} {name}"] = {
            "dtype": str(found.price.dtype),
            "miss": np.abs(np.asarray(found.price, float) - case.value).tolist(),
            "error": found.error.tolist(),
        }
    return results


if __name__ == "__main__":
    job, *cluster = sys.argv[1:]
    if cluster:
        address, rank = cluster
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    jobs = {"sharded": sharded, "long": long_run, "single": single_precision}
    print(json.dumps(jobs[job]()))
