"""The listed options that a hedge picks from."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from rsjax.calibration.search.surface import vega_of
from rsjax.market.chain import Chain

_MATURITIES = 1 / 12, 1 / 6, 1 / 4, 1 / 2, 1, 2
_CALL_DELTAS, _NEAR = np.array([0.9, 0.75, 0.5, 0.25, 0.1]), 0.04
# A quote with no spread is taken to have this half-spread, in volatility.
_USUAL_HALF_SPREAD = 0.001
# An option with less time than this, in years, is gone too soon to hedge with.
_SHORTEST = 7 / 365
_MOST_OWN = 4


def liquid_quotes(chain: Chain, maturities: list[float]) -> pd.DataFrame:
    """The tightest quote near each usual delta, at the usual maturities and at some of these.

    They have the column `half_spread`, in money.
    """
    quotes = chain.quotes
    strike, maturity, forward, discount, vol = (
        quotes[x].to_numpy(float)
        for x in ("strike", "maturity", "forward", "discount", "implied_vol")
    )
    vega = discount * forward * vega_of(strike / forward, vol, maturity)
    half = (quotes["ask"] - quotes["bid"]).to_numpy(float) / 2
    half = np.where(half > 0, half, _USUAL_HALF_SPREAD * vega)
    deviation = vol * np.sqrt(maturity)
    delta = ndtr(np.log(forward / strike) / deviation + deviation / 2)

    listed = np.unique(maturity[maturity >= min(_SHORTEST, maturity.max())])
    own = np.quantile(maturities or _MATURITIES[:1], np.linspace(0, 1, _MOST_OWN), method="nearest")
    wanted = np.log(np.maximum([*_MATURITIES, *own], _SHORTEST))
    rows = set()
    for expiry in np.unique(listed[np.abs(np.log(listed) - wanted[:, None]).argmin(axis=1)]):
        places = np.flatnonzero(maturity == expiry)
        for distance in np.abs(delta[places] - _CALL_DELTAS[:, None]):
            near = places[distance <= max(distance.min(), _NEAR)]
            rows.add(near[np.argmin(half[near] / vega[near])])
    return quotes.assign(half_spread=half).iloc[sorted(rows)]
