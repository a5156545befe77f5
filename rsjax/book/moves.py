"""A model and a trade after the market has moved at once, and has then stood still for a time.

The dates that pass are not dropped but squeezed, in their order, into the next instant:

    t  becomes  max(t - horizon, 1e-5 t).

So whatever fixes, pays, expires or goes ex-dividend on the way does so at the moved spot, by the
contract's own rules, and what it pays stays in the value.
"""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from rsjax.book.trades import CLASSES, DECLARED, Trade, contract_of
from rsjax.contracts import Knock, Lookback, VarianceSwap
from rsjax.models import Curves, Model

_SQUEEZE = 1e-5
# A variance swap that is new has run for this long, in years, so that a move can count in it.
_INSTANT = 1e-9


def nearer(times: Any, horizon: float) -> np.ndarray:
    return np.maximum(np.asarray(times) - horizon, _SQUEEZE * np.asarray(times))


def model_after(model: Model, horizon: float) -> Model:
    """Each date keeps its forward rate, its leverage and its dividend."""
    if not horizon:
        return model
    changes = {
        name: part._with(times=jnp.asarray(nearer(part.times, horizon)))
        for name in ("leverage", "cash_dividends")
        if (part := getattr(model, name)) is not None
    }
    if (curves := model.curves) is not None:
        knots = nearer(curves.maturity, horizon)
        has_passed = knots > np.asarray(curves.maturity) - horizon
        discount, carry = (
            np.where(has_passed, np.asarray(curve) ** _SQUEEZE, curve / np.exp(so_far))
            for curve, so_far in zip(
                (curves.discount, curves.carry), curves.logs(jnp.asarray(horizon)), strict=True
            )
        )
        changes["curves"] = Curves(knots, discount, carry)
    return model._with(**changes)


def trade_after(trade: Trade, horizon: float, first_dividend: float) -> Trade:
    """The trade with its dates nearer, and as a list, which is one structure at any horizon."""
    terms, maturity = dict(trade.terms), trade.terms["maturity"]
    if isinstance(count := terms.get("dates"), int):
        terms["dates"] = np.arange(1, count + 1) / count * maturity if maturity else [0.0][:count]
    # With nothing left to happen on the way, it can expire outright.
    is_over = maturity <= horizon and "dates" not in terms and maturity < first_dividend
    for name, term in DECLARED[trade.contract].items():
        if name in terms and term.form == "dates":
            terms[name] = tuple(nearer(terms[name], horizon).tolist())
        elif name in terms and term.form == "time":
            has_passed = is_over and terms[name] <= horizon
            terms[name] = 0.0 if has_passed else float(nearer(terms[name], horizon))
    if CLASSES[trade.contract] is VarianceSwap and terms.get("dates") != ():
        squares = terms.get("past_variance", 0.0) * terms.get("past_time", 0.0)
        run = max(terms.get("past_time", 0.0) + maturity - terms["maturity"], _INSTANT)
        terms |= {"past_time": run, "past_variance": squares / run}
    return replace(trade, terms=terms)


def at_spots(trade: Trade, spots: list[float]) -> list[Trade]:
    """A `trade_after` at each of the spots, with what it remembers of today's."""
    kind, terms, today = CLASSES[trade.contract], trade.terms, trade.spot or 1.0
    changes: list[dict[str, Any]] = [{}] * len(spots)
    if terms.get("dates") == ():  # No date is left on which to see a spot.
        return [replace(trade, spot=spot) for spot in spots]
    if issubclass(kind, Knock):
        contract: Any = contract_of([trade], single=terms)
        changes = [{"hit": True} if contract.is_knocked(jnp.asarray(today)) else {}] * len(spots)
    elif kind is Lookback:
        furthest = max if (terms["kind"] == "call") == ("strike" in terms) else min
        so_far, is_seen = terms.get("extreme", today), terms.get("dates", [0])[0] == 0
        changes = [{"extreme": furthest(so_far, x) if is_seen else so_far} for x in spots]
    elif kind is VarianceSwap:
        added = (math.log(spot / today) ** 2 / terms["past_time"] for spot in spots)
        changes = [{"past_variance": terms["past_variance"] + more} for more in added]
    return [
        replace(trade, terms={**terms, **change}, spot=spot)
        for change, spot in zip(changes, spots, strict=True)
    ]
