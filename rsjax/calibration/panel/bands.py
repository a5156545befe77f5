"""Many dates' quotes, sorted into bands of maturity and cut into pieces of one shape.

A piece is a job for a device, so one compiled program serves any number of dates, and memory
holds only the pieces that are running.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rsjax.calibration.search.surface import Surface, price_of
from rsjax.execution.batching import width
from rsjax.execution.padding import filled

STRIKES, KNOTS = 16, 8
"""The most in a row, and in a band."""

_BANDS, _TILES = 12, 64


class Banding(NamedTuple):
    ratio: float
    """The most that a band's last maturity is of its first."""
    accuracy: float
    """Of the interpolation between them, roughly. At 1, quotes are moved to one maturity."""


ROUGH, SNAPPED = Banding(1.45, 1.0), Banding(1.2, 1.0)
WIDE, NARROW = Banding(1.55, 1e-6), Banding(1.15, 1e-11)


class Rows(NamedTuple):
    """As `TiledQuotes`. A row holds quotes of one date and maturity."""

    maturity: Any
    strike: Any
    price: Any
    weight: Any
    escrow: Any
    interpolation: Any
    """The weights of the band's knots at this maturity."""

    def tile(self, index: Any) -> "Rows":
        return Rows._make(field[index] for field in self)


class Piece(NamedTuple):
    rows: Rows
    """In tiles, each of one band."""
    knots: Any
    counts: Any
    """The maturities at which each band's transform is worked out, and how many they are."""
    edges: Any
    """Where each band's tiles begin, and where the last end."""
    bands: Any


class Table(NamedTuple):
    pieces: list[Piece]
    dates: list[np.ndarray]
    """For each piece, the date of each row."""
    places: np.ndarray
    """Of each quote, among the cells of all the pieces."""

    @classmethod
    def of(cls, surfaces: Sequence[Surface], banding: Banding) -> Self:
        """The weights of the surfaces are kept as they are."""
        quotes = Surface._make(map(np.concatenate, zip(*surfaces, strict=True)))
        dates = np.repeat(np.arange(len(surfaces)), [x.strike.size for x in surfaces])
        is_first = (np.diff(quotes.maturity, prepend=0) != 0) | (np.diff(dates, prepend=-1) != 0)
        index = np.arange(dates.size)
        column = (index - np.maximum.accumulate(index * is_first)) % STRIKES
        leads = np.flatnonzero(column == 0)
        # Padding repeats a row's first quote, and a tile's last row.
        cells = np.repeat(leads, STRIKES).reshape(-1, STRIKES)
        cells[np.cumsum(column == 0) - 1, column] = index
        is_quote = (cells != leads[:, None]) | (np.arange(STRIKES) == 0)

        calm = quotes.vol[cells].min(axis=1)
        pieces: list[Piece] = []
        by_row, places = [], np.zeros(dates.size, int)
        for runs in _packed(_bands(quotes.maturity[leads], calm, banding.ratio)):
            knots = [_knots(quotes.maturity[leads[run]], banding.accuracy) for run in runs]
            edges = np.cumsum([0, *map(_tiles, runs)])
            sizes = np.diff([*edges[:-1], _TILES]) * _height()
            tiled = [filled(run, size) for run, size in zip(runs, sizes, strict=True)]
            rows = [_rows(quotes, cells[x], own) for x, own in zip(tiled, knots, strict=True)]
            chosen = np.concatenate(tiled)
            counts = is_quote[chosen] & (np.diff(chosen, prepend=-1) != 0)[:, None]
            places[cells[chosen][counts]] = len(pieces) * counts.size + np.flatnonzero(counts)
            by_row.append(dates[leads[chosen]].reshape(_TILES, -1))
            joined = Rows._make(map(np.concatenate, zip(*rows, strict=True)))
            joined = joined._replace(weight=joined.weight * counts)
            pieces.append(
                Piece(
                    Rows._make(x.reshape(_TILES, -1, *x.shape[1:]) for x in joined),
                    filled([filled(own, KNOTS) for own in knots], _BANDS),
                    filled([own.size for own in knots], _BANDS),
                    filled(edges, _BANDS + 1),
                    len(runs),
                )
            )
        return cls(pieces, by_row, places)


def _height() -> int:
    """The rows of a tile."""
    return width(16, 128)


def _tiles(rows: np.ndarray) -> int:
    return -(-rows.size // _height())


def _bands(maturity: np.ndarray, vol: np.ndarray, ratio: float) -> Iterator[np.ndarray]:
    """The rows of each band, by volatility, since a tile takes the nodes that its calmest needs.

    A band that would overflow a piece is cut into equal runs.
    """
    order = np.argsort(maturity, kind="stable")
    while order.size:
        band, order = np.split(order, [(maturity[order] <= ratio * maturity[order[0]]).sum()])
        band = band[np.argsort(vol[band], kind="stable")]
        yield from np.array_split(band, math.ceil(band.size / (_TILES * _height())))


def _packed(runs: Iterator[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """The runs of each piece."""
    piece: list[np.ndarray] = []
    for run in runs:
        if len(piece) == _BANDS or sum(map(_tiles, (*piece, run))) > _TILES:
            yield piece
            piece = []
        piece.append(run)
    yield piece


def _knots(maturity: np.ndarray, accuracy: float) -> np.ndarray:
    """Chebyshev's points, or the maturities themselves where they are no more."""
    own = np.unique(maturity)
    if accuracy >= 1 or own.size == 1:
        return np.median(maturity, keepdims=True)
    middle, half = (own[-1] + own[0]) / 2, (own[-1] - own[0]) / 2
    # Each knot gains about the band's relative half-width.
    count = int(np.clip(np.ceil(np.log(accuracy) / np.log(0.7 * half / middle)), 2, KNOTS))
    if own.size <= count:
        return own
    return middle - half * np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _rows(quotes: Surface, cells: np.ndarray, knots: np.ndarray) -> Rows:
    maturity, strike, price = (
        quotes.maturity[cells[:, 0]],
        quotes.strike[cells],
        quotes.price[cells],
    )
    if knots.size == 1 and (maturity != knots).any():  # Each keeps its volatility and its delta.
        strike = strike ** np.sqrt(knots / maturity)[:, None]
        maturity = np.full_like(maturity, knots[0])
        price = price_of(strike, quotes.vol[cells], knots)
    is_other = ~np.eye(knots.size, dtype=bool)
    shares = (maturity[:, None, None] - knots) / np.where(is_other, knots[:, None] - knots, 1)
    lagrange = np.pad(shares.prod(axis=2, where=is_other), [(0, 0), (0, KNOTS - knots.size)])
    return Rows(maturity, strike, price, quotes.weight[cells], quotes.escrow[cells[:, 0]], lagrange)
