"""100,000 implied volatilities beside PyFENG."""

import numpy as np
import pyfeng
from scipy.special import ndtr

import rsjax as rs
from benchmarks.harness import Row, measure

COUNT = 100_000
FORWARD = 100.0


def run() -> list[Row]:
    random = np.random.default_rng(0)
    vol = random.uniform(0.05, 1.0, COUNT)
    maturity = np.exp(random.uniform(np.log(7 / 365), np.log(10), COUNT))
    total = vol * np.sqrt(maturity)
    strike = FORWARD * np.exp(total * random.uniform(-4, 4, COUNT))
    sign = np.where(strike >= FORWARD, 1, -1)
    d1 = np.log(FORWARD / strike) / total + total / 2
    price = sign * (FORWARD * ndtr(sign * d1) - strike * ndtr(sign * (d1 - total)))

    peer = pyfeng.Bsm(sigma=0.2, is_fwd=True)
    ours = measure(lambda: rs.implied_vol(price, FORWARD, strike, maturity, kind=sign))
    theirs = measure(lambda: peer.impvol(price, strike, FORWARD, maturity, cp=sign))
    error, their_error = (float(np.abs(side.result - vol).max()) for side in (ours, theirs))
    return [
        Row(
            f"{COUNT:,} implied volatilities",
            ours,
            "PyFENG",
            theirs,
            target=1,
            error=error,
            their_error=their_error,
            holds=error <= 1e-10,
        )
    ]
