"""The one table of what Monte Carlo can price."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rsjax import contracts as c
from rsjax.contracts.terms import terms_of
from rsjax.methods.monte_carlo.block import Product
from rsjax.methods.monte_carlo.payoffs import (
    american,
    asian,
    autocallable,
    barriers,
    bonds,
    lookback,
    own_payoffs,
    vanilla,
    variance_swap,
)
from rsjax.methods.monte_carlo.pool import Pool, pool
from rsjax.models import Model

PRODUCTS: dict[type, Callable[[Model, Any], Product]] = {
    c.European: vanilla.european,
    c.Digital: vanilla.digital,
    c.ForwardStart: vanilla.forward_start,
    c.ZeroCouponBond: bonds.bond,
    c.BondOption: bonds.bond_option,
    c.Asian: asian.asian,
    c.PathPayoff: own_payoffs.path_payoff,
    c.CashFlows: own_payoffs.cash_flows,
    c.Barrier: barriers.knock,
    c.DoubleBarrier: barriers.knock,
    c.Touch: barriers.knock,
    c.Lookback: lookback.lookback,
    c.VarianceSwap: variance_swap.variance_swap,
    c.Autocallable: autocallable.autocallable,
    c.American: american.exercised,
    c.Bermudan: american.exercised,
    Pool: pool,
}


def own_terms(contract: Any) -> tuple[dict[str, Array], Callable]:
    """The terms on which each price depends alone, and the function that puts them back.

    Prices that share one timeline have times that coincide, and must not part when differentiated.
    So maturities move together, in a way that keeps such ties: by stretching the time axis.
    """
    declared = {name: getattr(contract, name) for name in terms_of(contract)}
    forms = {name: term.form for name, term in terms_of(contract).items()}
    lists = {name: x for name, x in declared.items() if forms[name] in ("dates", "list")}
    own = {
        name: x
        for name, x in declared.items()
        if forms[name] in ("number", "time") and hasattr(x, "shape")
    }
    fixed = lax.stop_gradient(contract)
    maturity, start = fixed.maturity, getattr(fixed, "start", None)

    def stretch(name: str) -> Array:
        time, still = own.pop(name), getattr(fixed, name)
        return jnp.log1p((time - still) / jnp.where(still > 0, still, jnp.inf))

    if isinstance(lists.get("dates"), int | None):  # Otherwise the dates stay put.
        own["scale"] = stretch("maturity")
    if start is not None:  # t becomes t exp(scale + tilt t), to move the two times apart
        gap = maturity - start
        own["tilt"] = (own["scale"] - stretch("start")) / jnp.where(gap > 0, gap, jnp.inf)
        own["scale"] = own["scale"] - own["tilt"] * maturity

    def restore(own: dict[str, Array]) -> Any:
        terms = {name: x for name, x in own.items() if name in declared}
        if start is not None:
            terms["start"] = start * jnp.exp(own["scale"] + own["tilt"] * start)
        if "scale" in own:
            terms["maturity"] = maturity * jnp.exp(own["scale"] + own.get("tilt", 0) * maturity)
        return fixed._with(**terms, **lists)

    return own, restore
