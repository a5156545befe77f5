"""What a day's shocks do to trades: to Europeans directly, and to others through the fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rsjax.book import jacobian
from rsjax.book.figures import Figures, for_each, gathered, sensitivities
from rsjax.book.jacobian import Positions
from rsjax.book.positions import Book
from rsjax.book.quote_risk import market_moves, through_fit
from rsjax.book.read import as_book
from rsjax.calibration import Calibration
from rsjax.contracts import Contract
from rsjax.greeks.table import GREEKS
from rsjax.hedging.europeans import Options
from rsjax.market.dynamics import Moves
from rsjax.methods import Method

# So many of the largest shocks go through the fit. The rest are little but noise in single quotes.
BROAD = 6


class Exposure(NamedTuple):
    """Of each trade, along a first axis, or of their total."""

    delta: np.ndarray
    """`hedge_delta`."""
    marked_delta: np.ndarray
    """The same, but a European's is the market's. Once options have taken off most of the risk,
    the gap between the two would be much of the rest."""
    shocks: np.ndarray
    """The profit from each shock that the spot's move does not explain, along a last axis."""

    def total(self, quantities: np.ndarray) -> "Exposure":
        return Exposure(*(quantities @ x for x in self))


def shock_moves(fit: Calibration, moves: Moves) -> np.ndarray:
    """Of the fit's unknowns. These only weigh risks, so Gauss-Newton's Hessian serves."""
    move = jacobian.response_of(fit).move
    return np.stack([move(vols, 0.0, rough=True)[0] for vols in moves.of_quotes[1][:BROAD]])


def exposure_of(
    fit: Calibration, trades: Book | Contract, moves: Moves, method: Method | str | None = None
) -> tuple[Exposure, Figures]:
    """For one unit of each trade, with the figures of `quote_greeks`."""
    response, positions = jacobian.response_of(fit), jacobian.positions_of(fit, trades, method)
    is_european, europeans = Options.among(trades if isinstance(trades, Book) else as_book(trades))
    ways = own = market_moves(response, moves)
    if not is_european.all():
        ways = np.vstack([own, np.pad(shock_moves(fit, moves), ((0, 0), (0, 1)))])
    found = jacobian.exposures(response, positions, ways, gradient=False)
    figures = through_fit(
        fit, positions, [x._replace(by_move=x.by_move[..., : len(own)]) for x in found]
    )
    profits = np.zeros((len(is_european), len(moves.shocks)))
    if not is_european.all():
        by_shock = Figures(positions.quantities, (BROAD,))
        for job, exposure in zip(positions.jobs, found, strict=True):
            by_shock.add(job, "price", exposure.by_move[0, :, len(own) :].T, 0.0)
        profits += _by_greeks(fit, positions, moves, {})
        profits[:, :BROAD] += by_shock.found["price"].T
    profits[is_european] = europeans.shocks(moves)
    delta = figures.found["hedge_delta"]
    return Exposure(delta, _marked(delta, is_european, europeans, moves), profits), figures


def total_exposure(
    fit: Calibration,
    book: Book,
    positions: Positions,
    found: list[jacobian.Exposure],
    greeks: Mapping[str, Any],
    moves: Moves,
) -> Exposure:
    """The same for a whole book, from its gradients and the `greeks` that it has for one unit."""
    (is_european, europeans), quantities = Options.among(book), np.array(book.quantities)
    profits = quantities[is_european] @ europeans.shocks(moves)
    delta = greeks["hedge_delta"]
    deltas = quantities @ delta, quantities @ _marked(delta, is_european, europeans, moves)
    if is_european.all():
        return Exposure(*deltas, profits)
    pairs = [(job, x, is_european[job.rows]) for job, x in zip(positions.jobs, found, strict=True)]
    # A job of Europeans may also price the legs of other trades.
    mixed = [job for job, _, own in pairs if own.any() and not own.all()]
    rest = quantities * ~is_european
    legs = Positions(mixed, rest.tolist())
    others = [x for _, x, own in pairs if not own.any()]
    others += jacobian.exposures(jacobian.response_of(fit), legs, None, gradient=True)
    profits[:BROAD] += shock_moves(fit, moves) @ np.sum([x.gradient[0] for x in others], axis=0)
    return Exposure(*deltas, profits + rest @ _by_greeks(fit, positions, moves, greeks))


def _marked(delta: Any, places: np.ndarray, europeans: Options, moves: Moves) -> np.ndarray:
    marked = np.array(delta)
    marked[places] = europeans.delta(moves)
    return marked


def _by_greeks(
    fit: Calibration, positions: Positions, moves: Moves, known: Mapping[str, Any]
) -> np.ndarray:
    """The profits from the square and from the rate, by Greeks that are `known` or else found."""
    sizes = {"gamma": moves.squares / 2} | ({"rho": moves.rates} if moves.trust else {})
    if wanted := {name: GREEKS[name] for name in sizes if name not in known}:
        jobs = positions.jobs
        results = for_each(lambda i: sensitivities(fit.model, jobs[i], [*wanted.values()]), jobs)
        known = {**known, **gathered(positions.quantities, jobs, results, wanted).found}
    return np.sum([np.outer(known[name], size) for name, size in sizes.items()], axis=0)
