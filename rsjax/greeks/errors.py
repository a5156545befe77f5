"""The errors of the Greeks, and when they matter."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.greeks.table import GREEKS, PARAMETERS, By, ordinary_moves


def from_deviations(
    rows: Mapping[By, Any], price_error: Array, spot: Array
) -> tuple[dict[By, Any], dict[By, Any]]:
    """Derivatives and their errors, from arrays that have each above its deviations.

    Two resolutions may agree by chance, but no Greek is known better than the price itself.
    """
    found = jax.tree.map(lambda x: x[0], dict(rows))
    error = jax.tree.map(lambda x: jnp.linalg.norm(lax.stop_gradient(x[1:]), axis=0), dict(rows))
    for by in (by for by in rows if by != PARAMETERS):
        floor = lax.stop_gradient(price_error / spot ** by.count("spot"))
        error[by] = jnp.where(jnp.isnan(found[by]), jnp.nan, error[by] + floor)
    return found, error


def significance_warning(
    found: Mapping[str, Any], error: Mapping[str, Any], spot: Any
) -> str | None:
    """What to tell of Greeks within two errors of zero, unless such an error is of no account.

    It is of none if, over an ordinary move of the market, it comes to under 1% of the price.
    """
    moves = ordinary_moves(np.asarray(spot))._asdict()
    negligible = np.maximum(0.01 * np.abs(found["price"]), 1e-7 * np.asarray(spot))
    named = []
    for name in (name for name in GREEKS if name in found):
        value, margin = np.asarray(found[name]), np.asarray(error[name])
        taylor = (moves[x] ** n / math.factorial(n) for x, n in Counter(GREEKS[name]).items())
        where = (2 * margin > np.abs(value)) & (margin * math.prod(taylor) > negligible)
        if where.any():
            count = f", on {where.sum()} of {where.size} prices" if where.size > 1 else ""
            named.append(f"{name} ({value[where][0]:.2g} +/- {margin[where][0]:.2g}{count})")
    return f"these Greeks are not statistically significant: {', '.join(named)}" if named else None
