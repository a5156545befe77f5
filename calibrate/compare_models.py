"""Fit several models to one surface, and see where each goes wrong.

    python calibrate/compare_models.py [CHAIN]

With no file, it fits a synthetic chain.
"""

import sys

import pandas as pd

import rsjax as rs

chain = rs.read_chain(sys.argv[1]) if len(sys.argv) > 1 else rs.synthetic_chain()

comparison = rs.compare_models(chain, ["black-scholes", "heston", "rs-merton"], min_delta=0.02)
print(comparison)

errors = {
    name: fit.by_expiry().set_index("maturity")["rmse_vol"] for name, fit in comparison.fits.items()
}
print("\nError by maturity, in volatility points")
print(pd.DataFrame(errors).to_string(float_format="{:.3f}".format))
