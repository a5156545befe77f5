"""A grid of volatilities as a desk types it: strikes down and tenors across, or the reverse."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rsjax.market.layouts import columns, units
from rsjax.market.layouts.columns import ChainTable, is_date, is_tenor_or_date, is_value
from rsjax.market.layouts.names import LEVEL_ROLES, NAMES, TERM_ROLES, roles_by_name
from rsjax.market.layouts.roles import with_quote_dates
from rsjax.market.listing import Listing
from rsjax.tables.numerals import is_blank, number_readings
from rsjax.tables.table import key_of, mostly, text_of, texts_of
from rsjax.tables.tenors import tenor_years

_TIME_NAMES = set(roles_by_name(*TERM_ROLES))
_STRIKE_NAMES = set(roles_by_name("strike", "moneyness"))
_BESIDE = roles_by_name(*LEVEL_ROLES)
_NAMES_STRIKES = re.compile(r"(?i)strike|moneyness|\bk ?/").search
# A percent sign in the corner concerns the strikes, unless it follows the name of the volatility.
_RELATIVE = re.compile(
    r"(?i)moneyness|\brel(?:ative)?\b|\b(?:k|strike) ?/ ?(?:s0?|spot)\b|^(?:(?!vol|\biv\b).)*%"
)
_BY_FORWARD = re.compile(
    r"(?i)(?:\bk ?/|strike ?/|%|% of|moneyness|\bto(?: the)?) ?\(?(?:f|fwd|forward)\b"
)


def _is_level(text: str) -> bool:
    return bool(number_readings(text)) or text.lower() == "atm"


def is_label(text: str) -> bool:
    """Whether a cell could name a strike or a time, unlike "Remarks" or a unit."""
    return (is_value(text) and not text.startswith("Unnamed: ")) or text.lower() in ("atm", "on")


def _corner(header: list[str], below: list[list[str]]) -> int:
    """The column of the labels: the one that names an axis, or else the first that is filled."""
    filled = [c for c in range(len(header)) if any(c < len(row) and row[c] for row in below)]
    return next((c for c in filled if _axis_names(header[c])), filled[0] if filled else 0)


def _axis_names(corner: str) -> list[str]:
    """The axes that a corner such as "Strike" or "K \\ T" names; the first runs down."""
    words = [key_of(word) for word in re.split(r"[\\/|(]", corner)]
    return [word for word in words if word in _TIME_NAMES | _STRIKE_NAMES]


def is_beside(text: str) -> bool:
    return key_of(text) in _BESIDE


def corner_of(table: ChainTable) -> int:
    return _corner(table.names, texts_of(table.body.head(5)))


def find_header(top: list[list[str]]) -> int | None:
    """The first row of tenors with strikes down the side, or of strikes with tenors."""
    for position in range(len(top) - 1):
        if _is_header(top, position):
            # Strikes may be given twice, in cash and then relative to the spot.
            twice = any(map(_NAMES_STRIKES, top[position + 1])) and _is_header(top, position + 1)
            return position + (twice and not any(map(is_tenor_or_date, top[position])))
    return None


def _is_header(top: list[list[str]], position: int) -> bool:
    row, below = top[position], top[position + 1 : position + 6]
    corner = _corner(row, below)
    across = [cell for column, cell in enumerate(row) if column != corner and is_label(cell)]
    lines = (line for line in below if corner < len(line) and sum(map(bool, line)) > 1)
    down = [line[corner] for line in lines if is_label(line[corner])]
    if not across or not down:
        return False
    if is_label(row[corner]):  # A date in the corner is that of the quotes, if tenors follow.
        tenors = mostly(tenor_years, across) or mostly(tenor_years, down)
        if not (is_date(row[corner]) and tenors):
            return False
    named = len(_axis_names(row[corner])) > 0
    if mostly(is_tenor_or_date, across) and mostly(_is_level, down):
        return len(across) > 1 or named
    timed = mostly(is_tenor_or_date, down) or (named and mostly(_is_level, down))
    return len(across) > 1 and mostly(_is_level, across) and timed


def starts_again(rows: list[list[str]], position: int, first: int) -> bool:
    """Whether a row is the header of a grid like that at `first`, with labels of its own."""
    corner = _corner(rows[first], rows[first + 1 : first + 6])
    ours, theirs = rows[position][corner], rows[first][corner]
    alike = ours.lower() == theirs.lower() or (is_date(theirs) and is_date(ours))
    return alike and _is_header(rows, position)


def with_dates(table: ChainTable) -> ChainTable:
    """The table with a name for each column beside the grid that has one above it, or has dates."""
    names, keys, corner = list(table.names), list(table.keys), corner_of(table)
    above = table.title[-1] if table.title and len(table.title[-1]) == len(names) else names
    for column, name in enumerate(names):
        if not name and column != corner and is_beside(above[column]):
            names[column], keys[column] = above[column], key_of(above[column])
    labels = pd.Series(table.text(corner))
    # A date for each tenor is its expiry.
    by_tenor = len(table) > 1 and table.holds(corner, tenor_years)
    for column in range(len(names)):
        if column == corner:
            keys[column] = "tenor"  # So that its dates, if it has any, are not the quotes'.
        elif by_tenor and table.holds(column, is_date):
            is_own = labels.is_unique and len(table.distinct(column)) == len(table)
            keys[column] = "expiry" if is_own else keys[column]
    return with_quote_dates(replace(table, names=names, keys=keys), lambda: labels)


def read(table: ChainTable) -> Listing:
    corner = corner_of(table)
    # The labels may have several columns, such as a tenor, a date and years.
    stub = [table.names[corner], *filter(_NAMES_STRIKES, table.names)]
    caption = stub[-1] if table.holds(corner, is_tenor_or_date) else stub[0]
    _reject_other_grids(table, caption)
    across = [
        column
        for column, name in enumerate(table.names)
        if column != corner and (is_label(name) or key_of(name) in _BESIDE)
    ]
    side = table.body.iloc[:, corner].to_numpy(dtype=object)
    cells = table.body.iloc[:, across].to_numpy(dtype=object)
    header = np.array(table.names, dtype=object)[across]
    rows = np.broadcast_to(table.rows[:, None], cells.shape)
    axes = _axis_names(table.names[corner])
    if any(is_tenor_or_date(text_of(cell)) for cell in side) or (
        not any(map(is_tenor_or_date, header)) and axes and axes[0] in _TIME_NAMES
    ):
        side, header, cells, rows = header, side, cells.T, rows.T
    roles = np.array([_BESIDE.get(key_of(text_of(cell)), "") for cell in side])
    strikes = ["100%" if text_of(cell).lower() == "atm" else cell for cell in side[roles == ""]]
    time_name = _time_name([*axes, *(key_of(cell) for row in table.title for cell in row)])
    # The grid as a long table, so that its cells are read, and refused, like any others.
    long = {
        "strike": np.repeat(np.array(strikes, dtype=object), len(header)),
        time_name: np.tile(header, len(strikes)),
        "volatility": cells[roles == ""].ravel(),
    }
    for role in sorted(set(roles) - {""}):
        long[role] = np.tile(cells[roles == role][0], len(strikes))
    if (expiry := table.find("expiry")) is not None and table.holds(expiry, is_date):
        dates = table.body.iloc[:, expiry].to_numpy(dtype=object)
        long |= {"expiry": np.tile(dates, len(strikes))} if len(dates) == len(header) else {}
    body = pd.DataFrame(long, index=rows[roles == ""].ravel(), dtype=object)
    body = body[[not is_blank(text_of(cell)) for cell in body["volatility"]]]
    if body.empty:
        raise ValueError(f"{table.name} is a grid with no volatilities in it")
    listing = _listing(replace(table, names=list(long), keys=list(long), body=body), caption)
    if (times := columns.quote_times(table)) is not None:
        listing.options["time"] = times.max()
    elif is_date(table.names[corner]):
        listing.time = table.title_date(table.names[corner])
    return listing


def _reject_other_grids(table: ChainTable, corner: str) -> None:
    if re.search("(?i)delta|\u03b4", corner):
        raise ValueError(
            f"{table.name} is a grid by delta, so needs labels such as 25P, and tenors"
        )
    if _BY_FORWARD.search(corner):
        raise ValueError(
            f"{table.name} has strikes relative to the forward, but they must be amounts or "
            "relative to the spot"
        )
    captions = " ".join([corner, *(cell for row in table.title for cell in row)]).lower()
    of_prices = re.search("(?:call|put|option) (?:price|premi)", captions)
    if of_prices and not re.search(r"vol|\biv\b", captions):
        raise _holds_prices(table)


def _holds_prices(table: ChainTable) -> ValueError:
    return ValueError(
        f"{table.name} looks like a grid of prices, but a grid must hold volatilities; "
        "list prices one option a row, with the columns strike, maturity, kind and price"
    )


def _time_name(captions: list[str]) -> str:
    """The unit of the times, if the corner or a banner such as "Maturity (weeks)" gives one."""
    for key in captions:
        if key in NAMES["days"]:
            return "days"
        if key in _TIME_NAMES and (unit := re.search("week|month|year|yr", key)):
            return unit[0].replace("yr", "year") + "s"
    return "maturity"


def _listing(table: ChainTable, corner: str) -> Listing:
    table.note("The file is read as a grid of volatilities.")
    terms = {"row": table.rows, "implied_vol": units.fractions(table, 2, "volatility")}
    terms |= units.time_to_expiry(table, 1, in_years=table.keys[1] == "years")
    if any("%" in text for text in table.text(0)) or _RELATIVE.search(corner):
        terms["moneyness"] = units.fractions(table, 0, "moneyness")
        if np.nanmax(terms["moneyness"]) > 10:
            raise ValueError(f"{table.name} mixes strikes with ATM or percentages of the spot")
    else:
        terms["strike"] = table.numbers(0)
    beside = {role: column for column, role in enumerate(table.keys[3:], start=3)}
    if "expiry" in beside:
        terms |= units.time_to_expiry(table, beside.pop("expiry"))
    terms |= units.curves(table, beside)
    listing = Listing(table.name, pd.DataFrame(terms))
    listing.bare_units = units.bare_units(table, beside | {"implied_vol": 2})
    if not units.has_percent_signs(table, 2) and _shaped_like_prices(listing.options):
        raise _holds_prices(table)
    return listing


def _shaped_like_prices(options: pd.DataFrame) -> bool:
    """Prices vary far more across strikes than a smile does, and rise with time at every one."""
    time = options["maturity"].fillna(options["expiry"].rank())
    level = options["strike"].fillna(options["moneyness"])
    grid = options["implied_vol"].groupby([level, time]).first().unstack()
    ratios = grid.max() / grid.min().clip(lower=1e-9)
    rises = min(grid.shape) > 1 and (np.diff(grid) > 0).all()
    return bool((ratios > 8).mean() > 0.3 or (rises and ratios.max() > 2.5))
