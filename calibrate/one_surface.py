"""Fit one surface, judge the fit, and price with it.

    python calibrate/one_surface.py [CHAIN]

With no file, it fits a synthetic chain.
"""

import sys

import rsjax as rs

chain = rs.read_chain(sys.argv[1]) if len(sys.argv) > 1 else rs.synthetic_chain()

# Leave out the last week and the far wings, where a tick is worth several volatility points.
fit = rs.calibrate(chain, "rs-merton", min_maturity=7 / 365, min_delta=0.02, loss="huber")
print(fit, fit.by_expiry().round(3).to_string(index=False), sep="\n\n")

put = rs.European(strike=0.9 * chain.spot, maturity=0.5, kind="put")
print(f"\nA six-month put at 90% of the spot: {rs.price(fit.model, put, chain.spot):.4f}")

rs.save_model(fit.model, "model.json")
print("Saved model.json")
