"""A chain as the optimiser sees it: selected, weighted, thinned and cut into tiles."""

import dataclasses
import math
import statistics
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from rsjax._core.checks import host_number
from rsjax.calibration.search.objective import TiledQuotes
from rsjax.calibration.search.settings import Settings
from rsjax.execution.compiling import jit
from rsjax.market.chain import Chain
from rsjax.models import BlackScholes, Curves, Model
from rsjax.transform.escrow import escrow

_escrow = jit(escrow)

ROWS = 8
"""The rows of a tile. Each holds quotes of one maturity."""


class Surface(NamedTuple):
    """Quotes in order of maturity and strike, with strikes and prices in units of the forward."""

    maturity: np.ndarray
    strike: np.ndarray
    vol: np.ndarray
    price: np.ndarray
    """Of the option out of the money, undiscounted."""
    vega: np.ndarray
    weight: np.ndarray
    escrow: np.ndarray
    """The share of the forward that is cash dividends after the maturity."""

    def take(self, chosen: np.ndarray) -> "Surface":
        return Surface(*(field[chosen] for field in self))

    def expiries(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the quotes of each maturity begin, and how many they are."""
        firsts = np.flatnonzero(self.maturity != np.append(np.nan, self.maturity[:-1]))
        return firsts, np.append(firsts[1:], self.maturity.size) - firsts

    def level(self) -> float:
        """A typical volatility at the money."""
        distance = np.abs(np.log(self.strike)) / np.sqrt(self.maturity)
        nearest = np.sort(distance)[(distance.size - 1) // 5]
        return float(statistics.median(self.vol[distance <= nearest]))

    def thinned(self, rows: int, width: int) -> "Surface":
        """At most `rows` maturities of `width` strikes, which also weigh for those left out."""
        firsts, counts = self.expiries()
        if np.ceil(counts / width).sum() <= rows:
            return self
        totals = np.add.reduceat(self.weight, firsts)
        chosen, weights = [], []
        for group in _groups(self.maturity[firsts], totals, rows):
            # A thinly quoted maturity would be a poor stand-in for its neighbours.
            ample = group[counts[group] >= statistics.median(counts[group])]
            expiry = ample[len(ample) // 2]
            own, runs = firsts[expiry] + np.arange(counts[expiry]), min(width, counts[expiry])
            sizes = own.size // runs + (np.arange(runs) < own.size % runs)
            leads = np.cumsum(sizes) - sizes
            chosen.append(own[leads + sizes // 2])
            scale = totals[group].sum() / totals[expiry]
            weights.append(np.add.reduceat(self.weight[own], leads) * scale)
        return self.take(np.concatenate(chosen))._replace(weight=np.concatenate(weights))

    def tiled(self, width: int) -> tuple[TiledQuotes, np.ndarray]:
        """The table, and the flat place of each quote in it. Padding repeats a quote."""
        firsts, counts = self.expiries()
        column = (np.arange(self.maturity.size) - np.repeat(firsts, counts)) % width
        leads = np.flatnonzero(column == 0)
        places = (np.cumsum(column == 0) - 1) * width + column
        tiles = math.ceil(leads.size / ROWS)
        cells = np.repeat(np.append(leads, np.full(tiles * ROWS - leads.size, leads[-1])), width)
        cells[places] = np.arange(places.size)
        weight = np.zeros(cells.size)
        weight[places] = self.weight / self.weight.sum()
        grid = cells.reshape(tiles, ROWS, width)
        quotes = self.maturity[grid[..., 0]], self.strike[grid], self.price[grid]
        return TiledQuotes(
            *quotes, weight.reshape(grid.shape), self.escrow[grid[..., 0]], tiles
        ), places


def _groups(maturity: np.ndarray, weight: np.ndarray, count: int) -> list[np.ndarray]:
    """Runs of maturities, made by merging those that are nearest and lightest (Ward's rule).

    Errors are largest at the short end, which therefore weighs more. The first maturity can hold
    two fifths of a fit's squared error, and no other stands for it.
    """
    groups, centres = [[i] for i in range(len(maturity))], np.log(maturity)
    weights = weight / maturity**0.25
    while len(groups) > count:
        pair = weights[:-1] + weights[1:]
        i = 1 + int(np.argmin((weights[:-1] * weights[1:] / pair * np.diff(centres) ** 2)[1:]))
        centre = centres[i] + (centres[i + 1] - centres[i]) * weights[i + 1] / pair[i]
        centres, weights = np.delete(centres, i + 1), np.delete(weights, i + 1)
        centres[i], weights[i] = centre, pair[i]
        groups[i] += groups.pop(i + 1)
    return [np.array(group) for group in groups]


def select(chain: Chain, settings: Settings) -> Chain:
    """The quotes to fit, in order, with those left out added to the chain's account."""
    maturity, strike, forward, _, vol = _columns(chain)
    delta = ndtr(np.where(strike >= forward, 1, -1) * _d1(strike / forward, vol, maturity))
    # A limit typed as "7d" should hold a maturity that a file rounded.
    early, late = (settings.min_maturity or 0) - 1e-7, (settings.max_maturity or np.inf) + 1e-7
    least, most = settings.min_delta or 0, settings.max_delta or 1
    rules = {
        "outside the chosen maturities": (maturity < early) | (maturity > late),
        "outside the chosen deltas": (delta < least) | (delta > most),
    }
    kept, dropped = np.ones(len(chain), bool), dict(chain.dropped)
    for reason, broken in rules.items():
        if count := int((broken & kept).sum()):
            dropped[reason] = dropped.get(reason, 0) + count
        kept &= ~broken
    order = np.lexsort((strike, maturity))
    order = order[kept[order]]
    if np.array_equal(order, np.arange(len(chain))):
        return chain
    quotes = chain.quotes.iloc[order].reset_index(drop=True)
    return dataclasses.replace(chain, quotes=quotes, dropped=dropped)


def surface_of(chain: Chain, weights: str) -> tuple[Surface, Curves]:
    """The surface of a selected chain, and the curves through its forwards and discounts."""
    maturity, strike, forward, discount, vol = _columns(chain)
    knots, firsts, counts = np.unique(maturity, return_index=True, return_counts=True)
    forwards, discounts = (np.add.reduceat(x, firsts) / counts for x in (forward, discount))
    strike = strike / np.repeat(forwards, counts)
    price, vega = price_of(strike, vol, maturity), vega_of(strike, vol, maturity)
    if weights == "spread":
        weight = _spreads(chain, vega)[0].sum(axis=1) ** -2
    else:
        weight = vega if weights == "vega" else np.ones_like(vega)
    held = _in_escrow(chain, knots, discounts, forwards)
    carry = (forwards - held[1:]) / (chain.spot - held[0])
    curves = Curves._on_host(knots, discounts, host_number("curves.carry", carry, above=0))
    shares = np.repeat(held[1:] / forwards, counts)
    return Surface(maturity, strike, vol, price, vega, weight / weight.sum(), shares), curves


def _in_escrow(
    chain: Chain, maturity: np.ndarray, discount: np.ndarray, forward: np.ndarray
) -> np.ndarray:
    """The worth of the cash dividends to come: today, and at each maturity."""
    times = np.append(0.0, maturity)
    if chain.cash_dividends is None:
        return np.zeros_like(times)
    curves = Curves(maturity, discount, np.ones_like(discount))
    market = Model(BlackScholes(0.0), curves=curves, cash_dividends=chain.cash_dividends)
    held, whole = np.asarray(_escrow(market, times)), np.append(chain.spot, forward)
    for i in np.flatnonzero(held >= whole):
        raise ValueError(
            f"{chain.source}: the cash dividends after {times[i]:.3g} years are worth "
            f"{held[i]:.6g} then, but must be worth less than the forward, {whole[i]:.6g}"
        )
    return held


def _spreads(chain: Chain, vega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The spread in volatility that sets each weight, as two parts, and the quotes they are of.

    No locked market may take over the fit, so a spread is at least the tenth percentile, which lies
    between two quotes' own. A quote with no spread counts as the widest.
    """
    quotes = chain.quotes
    money = (quotes["ask"] - quotes["bid"]) / (quotes["forward"] * quotes["discount"])
    spread = money.to_numpy(float) / vega
    if not (positive := np.flatnonzero(spread > 0)).size:
        raise ValueError(
            f"{chain.source}: weights='spread' needs bids and asks, and these quotes have none"
        )
    ranked = positive[np.argsort(spread[positive])]
    rank, share = divmod(0.1 * (ranked.size - 1), 1)
    pair, mix = ranked[[int(rank), int(rank) + (share > 0)]], np.array([1 - share, share])
    own = np.where(np.isnan(spread), ranked[-1], np.arange(spread.size))[:, None]
    places = np.where(spread[own] < spread[pair] @ mix, pair, own)
    return spread[places] * mix, places


def weight_powers(chain: Chain, surface: Surface, weights: str) -> tuple[np.ndarray, np.ndarray]:
    """Each weight moves as a product of powers of vegas: those powers, and whose vegas they are.

    A spread keeps its width in money.
    """
    if weights == "spread":
        parts, places = _spreads(chain, surface.vega)
        return 2 * parts / parts.sum(axis=1, keepdims=True), places
    places = np.repeat(np.arange(len(chain))[:, None], 2, axis=1)
    return np.full(places.shape, 0.5 if weights == "vega" else 0.0), places


def moved_weights(weight: Any, powers: Any, places: Any, vega: Any, before: Any) -> Any:
    """By `weight_powers`, once the vegas have moved from `before`. They keep their sum."""
    moved = weight * jnp.exp((powers * jnp.log(vega / before)[places]).sum(axis=1))
    return moved * (weight.sum() / moved.sum())


def call_delta(surface: Surface) -> np.ndarray:
    return ndtr(_d1(surface.strike, surface.vol, surface.maturity))


def price_of(strike: np.ndarray, vol: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    """Black's, out of the money on a forward of 1."""
    side, d1 = np.where(strike >= 1, 1, -1), _d1(strike, vol, maturity)
    return side * (ndtr(side * d1) - strike * ndtr(side * (d1 - vol * np.sqrt(maturity))))


def vega_of(strike: Any, vol: Any, maturity: Any, xp: Any = np) -> Any:
    """Black's on a forward of 1, kept above zero, by NumPy or by JAX."""
    d1 = _d1(strike, vol, maturity, xp)
    return xp.sqrt(maturity / (2 * np.pi)) * xp.exp(-xp.minimum(d1**2, 60) / 2)


def _d1(strike: Any, vol: Any, maturity: Any, xp: Any = np) -> Any:
    total = vol * xp.sqrt(maturity)
    return total / 2 - xp.log(strike) / total


def _columns(chain: Chain) -> list[np.ndarray]:
    columns = []
    for name in ("maturity", "strike", "forward", "discount", "implied_vol"):
        columns.append(values := chain.quotes[name].to_numpy(float))
        for row in np.flatnonzero(~(np.isfinite(values) & (values > 0))):
            raise ValueError(
                f"{chain.source}: {name} must be above 0, got {values[row]:g} in row {row}"
            )
    return columns
