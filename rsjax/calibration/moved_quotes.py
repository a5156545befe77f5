"""A fit made again from where it ended, once its quotes have moved.

It minimises what the fit did, as `response.py` does for a move that is infinitely small. The
regimes keep their labels.
"""

import datetime
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from rsjax.calibration.fit import solve
from rsjax.calibration.leverage.fit import refit_leverage
from rsjax.calibration.refit import inherited, space_of, unchanged
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search.lockstep import run_stages
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.rounds import least_tolerance, polish, volatilities
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.surface import surface_of
from rsjax.contracts import SAME_DATE, European
from rsjax.execution.compiling import jit
from rsjax.greeks.time import model_after
from rsjax.market.chain import Chain
from rsjax.market.smiles import Smiles
from rsjax.market.volatility import prices_of, spread_vols, vols_of
from rsjax.models import BlackScholes, Model
from rsjax.pricing.prices import estimate
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow, escrowed_spot

# A quote that has moved to less than this share of the forward has no volatility to speak of.
_LEAST_PRICE = 1e-12
_later = jit(model_after)


def refit(fit: Calibration, vols: np.ndarray) -> tuple[Model, np.ndarray]:
    """The model for these volatilities of the fit's quotes, and the ones that it gives them."""
    before = fit._solved()
    assert before.optimum is not None
    chain = replace(before.chain, quotes=before.chain.quotes.assign(implied_vol=vols))
    problem = replace(before, chain=chain, surface=surface_of(chain, before.settings.weights)[0])
    # After a fall, the cheapest quotes need finer prices.
    cheaper = np.min(problem.surface.price / np.maximum(before.surface.price, 1e-300), initial=1)
    start = before.optimum.point
    tolerance = max(before.optimum.tolerance * cheaper, least_tolerance(problem))
    # Under local leverage the first stage is only an anchor.
    is_local = before.settings.leverage == "local"
    (best,) = run_stages([problem], [polish(problem, start, tolerance, is_brief=is_local)])
    if not np.isfinite(best.evaluation.cost):
        raise ValueError(f"no {fit.name} model within the bounds could price the moved quotes")
    if fit.model.leverage is None:
        return problem.model(best.point), volatilities(problem, best)
    # The errors of local leverage are far inside the spreads, which keep their width in volatility.
    if is_local:
        quotes = chain.quotes
        width = (quotes["ask"] - quotes["bid"]) * problem.surface.vega / before.surface.vega
        chain = replace(chain, quotes=quotes.assign(bid=0.0, ask=width))
    problem = replace(
        problem, chain=chain, optimum=before.optimum._replace(point=best.point, tolerance=tolerance)
    )
    return refit_leverage(problem, fit.model, start)


def followed(fit: Calibration, chain: Chain) -> Calibration:
    """A refit to other quotes that stays in the fit's minimum, with the same pull to its prior."""
    settings = replace(Settings(**inherited(fit)), starts=1, holdout=0.0)
    problem = Problem.of(chain, space_of(fit, settings, chain, keeps_pull=True), settings)
    held = replace(
        problem, settings=replace(settings, starts=None, holdout=fit._solved().settings.holdout)
    )
    return unchanged(held, fit) or solve(problem, None)


def aged(fit: Calibration, days: int, later: Smiles) -> tuple[Model, Chain]:
    """The model and the quotes after so many days at the same spot, as that model has it.

    Quotes are dropped that the `later` ones do not reach.
    """
    chain, years = fit.chain, days / 365
    strike, maturity = (chain.quotes[name].to_numpy(float) for name in ("strike", "maturity"))
    is_kept = (maturity > years + SAME_DATE) & later.reaches(strike, maturity - years)
    if not is_kept.any():
        raise ValueError(f"the later quotes have no strike and expiry of {chain.source} in reach")
    if not days:
        return fit.model, replace(chain, quotes=chain.quotes[is_kept].reset_index(drop=True))
    paid = (
        replace(fit._solved().space, cash_dividends=chain.cash_dividends)
        .later(years)
        .cash_dividends
    )
    model = _later(fit.model._with(cash_dividends=None), years)._with(cash_dividends=paid)
    quotes, maturity = fit.quotes[is_kept], maturity[is_kept] - years
    discount, forward = map(np.asarray, _market(model, maturity, chain.spot))
    sign = np.where(strike[is_kept] >= forward, 1.0, -1.0)
    terms = {"maturity": maturity, "forward": forward, "discount": discount, "sign": sign}
    prices = estimate(model, European(strike[is_kept], maturity, sign), chain.spot).price
    # Each quote keeps its distance from the model.
    vols = (
        vols_of(np.asarray(prices), quotes.assign(**terms))
        + quotes["implied_vol"]
        - quotes["model_vol"]
    )
    date = chain.date and chain.date + datetime.timedelta(days)
    quotes = _requoted(chain.quotes[is_kept], vols.to_numpy(), terms)
    return model, replace(chain, quotes=quotes, date=date, cash_dividends=paid)


def with_market(chain: Chain, spot: float, vols: np.ndarray | None = None) -> Chain:
    """The same options at another spot, and at their own volatilities or at these."""
    quotes, paid = chain.quotes, chain.cash_dividends
    held = np.zeros(2) if paid is None else _escrow_of(chain)
    forward = (quotes["forward"] - held[-1]) * (spot - held[0]) / (chain.spot - held[0]) + held[-1]
    vols = quotes["implied_vol"].to_numpy() if vols is None else vols
    return replace(
        chain, quotes=_requoted(quotes, vols, {"spot": spot, "forward": forward}), spot=spot
    )


def _requoted(quotes: pd.DataFrame, vols: np.ndarray, terms: dict[str, Any]) -> pd.DataFrame:
    """With these volatilities and other terms. A spread keeps its width in volatility."""
    bid, ask = (np.nan_to_num(x) for x in spread_vols(quotes))
    half = np.where(quotes["ask"].notna(), np.clip((ask - bid) / 2, 0, 0.9 * vols), np.nan)
    moved = quotes.assign(**terms, implied_vol=vols)
    moved["sign"] = np.where(moved["strike"] >= moved["forward"], 1.0, -1.0)
    moved["kind"] = np.where(moved["sign"] > 0, "call", "put")
    moved, half = moved[vols > 0], half[vols > 0]
    sides = {"bid": -half, "ask": half, "price": 0.0}
    moved = moved.assign(
        **{x: prices_of(moved["implied_vol"] + y, moved) for x, y in sides.items()}
    )
    return moved.loc[moved["price"] > _LEAST_PRICE * moved["forward"], quotes.columns].reset_index(
        drop=True
    )


def _escrow_of(chain: Chain) -> tuple[float, np.ndarray]:
    """The dividends in escrow today, and at each quote's maturity."""
    surface, curves = surface_of(chain, "equal")
    model = Model(BlackScholes(0.0), curves=curves, cash_dividends=chain.cash_dividends)
    return float(escrow(model, jnp.zeros(()))), surface.escrow * chain.quotes["forward"].to_numpy()


@jit
def _market(model: Model, maturity: Array, spot: float) -> tuple[Array, Array]:
    """The discount and the forward."""
    market = forwards(model, maturity)
    carried = escrowed_spot(model, jnp.asarray(spot)) * jnp.exp(market.prepaid - market.bond)
    return jnp.exp(market.bond), carried + escrow(model, maturity)
