"""What each column of a book gives: by the user's word, by its name, or by its cells."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from rsjax._core.checks import show
from rsjax.book.positions import RESULTS
from rsjax.book.trades import CONTRACTS, DECLARED, FIRST_TERMS, TERMS
from rsjax.book.words import KNOWN, OPTION_CLASS, SIDES, SYNONYMS, in_our_words, word_of
from rsjax.market import tickers
from rsjax.market.layouts.names import NAMES
from rsjax.market.symbols import is_symbol
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Table, folded, key_of, quoted

Mapped = Mapping[str, str]
"""The role that the user gives to a column, by its folded name."""

# The names that a column may have, as keys: in lower case, without spaces or punctuation.
_COLUMNS = {term: (key_of(term),) for term in (*TERMS, "method", "spot")} | {
    "contract": ("contract", "contracttype", "product", "style", "exercise", "exercisestyle"),
    "kind": ("kind", "optiontype", "callput", "putcall", "cp", "pc", "cpflag", "right"),
    "strike": ("strike", "strikeprice", "k"),
    "maturity": ("maturity", "maturityyears", "tenor", "t", "years"),
    "expiry": ("expiry", "expiration", "expirydate", "expirationdate", "maturitydate"),
    "barrier": ("barrier", "barrierlevel"),
    "knock": ("knock", "barriertype"),
    "lower": ("lower", "lowerbarrier"),
    "upper": ("upper", "upperbarrier"),
    "past": ("past", "pastfixings"),
    "quantity": ("quantity", "qty", "position", "units", "contracts", "lots", "size"),
    "side": ("side", "buysell", "longshort", "direction"),
    "multiplier": ("multiplier", "contractsize"),
}
_ROLES = {key: role for role, keys in _COLUMNS.items() for key in keys}
# Names that give way to those above, and each to those before it.
_SECOND = (
    ("quantity", r"net(?:qty|quantity|pos|position)"),
    ("quantity", r"pos|shares|holding|(?:no|num|number)(?:of)?(?:contracts|lots)"),
    ("quantity", r"(?:filled|fill|exec|executed|position)(?:qty|quantity|size)|filled"),
    ("quantity", r"(?:qty|quantity)(?:quantity|contracts|lots|held|filled)"),
    ("multiplier", r"mult|contractmultiplier|lotsize|sharespercontract|pointvalue"),
    ("expiry", "|".join(NAMES["expiry"])),
    ("strike", "|".join(NAMES["strike"])),
    ("kind", r"callorput|putorcall|opttype"),
)
# Names that mean different things to different people, so that the cells must tell.
_VAGUE = ("type", "instrument", "option", "side", "position", "action", "bs")
# Only under these names is one of a broker's words enough, since BTC or A may be a ticker.
_SPOKEN = {
    "side": re.compile(
        r"position|action|bs|ls|activity\w*|(?:trans|transaction|trade)(?:type|code)?"
    ),
    "contract": re.compile("exercisetype"),
}
# These say what a row is. They are read row by row, and are copied to the output too.
NAMING = ("symbol", "underlying")
_NAMES_UNDERLYING = re.compile(
    r"(?:underl(?:ying|ier|yer)?s?|undl?|ul|root)"
    r"(?:symbol|sym|ticker|code|name|asset|index|security|instrument|stock|ric|isin)?"
    r"|(?:bbg|bloomberg|stock)?ticker(?:symbol)?|basiswert|sousjacent|subyacente|sottostante"
)
_NAMES_SYMBOL = re.compile(
    r"\w*symbol|sym|(?:financial)?instrument|security(?:id)?|asset|stock|index"
)
_ONE_SIDE = re.compile(r"(?:qty|quantity)?(long|short)(?:qty|quantity|pos|positions?|contracts)?")
_WHOLE = re.compile(r"[-+(]?\d+(?:[.,]0+)?\)?")
_MAY_BE_SYMBOL = re.compile(r"(?i)(?=.*[cp])(?=.*[a-z].*\d{2}).{8,60}")


def mapping_of(columns: Mapping[str, str] | None) -> Mapped:
    """From the user's `columns`, which may be either way round."""
    if not isinstance(columns, Mapping | None):
        raise ValueError(
            f"columns is {show(columns)}, but must be a mapping such as {{'quantity': 'Anzahl'}}"
        )
    roles = {key_of(role): role for role in (*_COLUMNS, *NAMING)}
    mapped = {}
    for role, name in ((str(role), str(name)) for role, name in (columns or {}).items()):
        if key_of(role) not in roles and key_of(name) in roles:
            role, name = name, role
        if key_of(role) not in roles:
            raise ValueError(
                f"columns names {role!r}, which is none of {', '.join(roles.values())}"
            )
        mapped[folded(name)] = roles[key_of(role)]
    return mapped


def how_to_map(role: str) -> str:
    return f"columns={{{role!r}: NAME}} (--column {role}=NAME)"


def named_roles(names: Sequence[str], mapped: Mapped) -> list[str | None]:
    """The role that each name of a header suggests. A mapped column has no rivals."""
    keys = [key_of(name) for name in names]
    roles = [_ROLES.get(key) for key in keys]
    for role, pattern in _SECOND:
        # "Exp" beside a maturity may be an exposure.
        if role not in roles and not (role == "expiry" and "maturity" in roles):
            found = (c for c, key in enumerate(keys) if re.fullmatch(pattern, key))
            if (column := next(found, None)) is not None:
                roles[column] = role
    for column, key in enumerate(keys):
        if _NAMES_UNDERLYING.fullmatch(key):
            roles[column] = "underlying"
        elif _NAMES_SYMBOL.fullmatch(key):
            roles[column] = "symbol"
    taken = {*mapped.values()} - {"symbol"}
    return [
        mapped.get(folded(name), None if role in taken else role)
        for name, role in zip(names, roles, strict=True)
    ]


def symbol_columns(table: Table, mapped: Mapped) -> list[int]:
    """Those with an option's symbol in any row."""
    roles = named_roles(table.names, mapped)
    given = [c for c, name in enumerate(table.names) if mapped.get(folded(name)) == "symbol"]
    return given or [
        column
        for column, role in enumerate(roles)
        if role in (None, "contract", *NAMING)
        and any(map(is_symbol, filter(_MAY_BE_SYMBOL.fullmatch, table.distinct(column))))
    ]


def roles_of(table: Table, mapped: Mapped, symbols: Sequence[int]) -> list[str | None]:
    """The role of each column. `symbols` are the `symbol_columns`."""
    roles = named_roles(table.names, mapped)
    named, taken = {*roles, "symbol" if symbols else None}, set(mapped.values())
    for column, name in enumerate(table.names):
        if folded(name) in mapped:
            continue
        texts = _filled(table, column)
        if column in symbols:
            if roles[column] != "contract" or KNOWN["contract"].isdisjoint(map(word_of, texts)):
                roles[column] = "symbol"
            continue
        role = _by_cells(table.keys[column], roles[column], texts, named)
        roles[column] = None if role in taken - {"symbol"} else role
    if "side" not in roles and "quantity" in roles:
        _refuse_unknown_sides(table, roles)
    return roles


def _refuse_unknown_sides(table: Table, roles: Sequence[str | None]) -> None:
    """Beside quantities that have no sign, two words under such a name may be a buy and a sale."""
    if any("-" in text or "(" in text for text in _filled(table, roles.index("quantity"))):
        return
    for column, role in enumerate(roles):
        words = _filled(table, column)
        if role is None and table.keys[column] in ("action", "bs") and len(words) == 2:
            raise ValueError(
                f"{table.name}: {quoted(table.names[column])} has {quoted(words[0])} and "
                f"{quoted(words[1])}, which may tell sales from purchases; write buy and sell "
                "there, or give the sales a minus sign, or drop the column"
            )


def _filled(table: Table, column: int) -> list[str]:
    return [text for text in table.distinct(column) if not is_blank(text)]


def _by_cells(key: str, role: str | None, texts: list[str], named: set[str | None]) -> str | None:
    """What a column gives, where its cells overrule or complete the `role` of its name."""
    if not texts or (role not in (None, "contract", "symbol") and key not in _VAGUE):
        return role
    words = set(map(word_of, texts))
    for other, known in KNOWN.items():
        spoken = words & (known | SYNONYMS.get(other, {}).keys())
        is_whole, is_long = spoken == words, {len(x) > 1 or not x.isascii() for x in spoken}
        if key in _VAGUE and words & known:
            return other
        if role == "contract" and other == "kind" and is_whole:
            return other
        if other in named or role not in (None, "quantity"):
            continue
        if other in _SPOKEN and _SPOKEN[other].fullmatch(key) and (is_whole or True in is_long):
            return other
        # Whatever it is called, to pass over a column of "american" or "sell" would misprice.
        is_sure = (
            words & known or len(words) > 1 or all(len(x) > 3 or not x.isascii() for x in words)
        )
        if is_whole and is_sure and False not in is_long:
            return other
    if (role == "contract" or named.isdisjoint(NAMING)) and _are_tickers(texts):
        return "underlying"
    return None if role == "contract" and all(map(OPTION_CLASS.fullmatch, words)) else role


def _are_tickers(texts: list[str]) -> bool:
    """Capitals alone may be a trader's initials, so one must be an index that we know."""
    indices = [tickers.is_european(text) and text.upper() != "INDEX" for text in texts]
    return any(indices) and all(
        x or tickers.is_stock(text) for x, text in zip(indices, texts, strict=True)
    )


def sort_columns(
    table: Table, roles: Sequence[str | None]
) -> tuple[dict[str, int], dict[str, int]]:
    """The column of each role that is read as a whole, and that of each other name."""
    # A "coupon" or a "hit" is a mere label in a book where no contract could have one.
    held = table.distinct(roles.index("contract")) if "contract" in roles else []
    terms = {x for name in CONTRACTS if key_of(name) in map(key_of, held) for x in DECLARED[name]}
    unused = TERMS.keys() - terms - set(FIRST_TERMS) | set(NAMING)

    columns: dict[str, int] = {}
    others: dict[str, int] = {}
    for column, (name, role) in enumerate(zip(table.names, roles, strict=True)):
        if role in columns and not _agree(table, role, columns[role], column):
            both = f"{quoted(table.names[columns[role]])} and {quoted(name)}"
            raise ValueError(
                f"{table.name}: {both} both give the {role}; keep one, or pick it with "
                + how_to_map(role)
            )
        if role and role not in unused and role not in columns:
            columns[role] = column
        elif table.keys[column] not in map(key_of, RESULTS) and _filled(table, column):
            others[name if name and name not in others else f"column {column + 1}"] = column
    return columns, others


def with_quantity(table: Table, roles: list[str | None]) -> tuple[Table, list[str | None]]:
    """With longs less shorts, where a clearer lists them apart. No position goes unread."""
    if "quantity" in roles:
        return table, roles
    spare = [column for column, role in enumerate(roles) if role is None]
    sides = {match[1]: c for c in spare if (match := _ONE_SIDE.fullmatch(table.keys[c]))}
    if len(sides) == 2:
        long, short = (np.abs(np.nan_to_num(table.numbers(sides[x]))) for x in ("long", "short"))
        return table.with_column("quantity", long - short), [*roles, "quantity"]
    for column in spare if "contract" not in roles else ():
        texts = table.distinct(column)
        # Beside a strike, whole numbers may be mere labels, unless one is negative.
        is_likely = "strike" not in roles or any(text.startswith(("-", "(")) for text in texts)
        if is_likely and texts and all(map(_WHOLE.fullmatch, texts)):
            raise ValueError(
                f"{table.name} has no quantity column; if it is {quoted(table.names[column])} or "
                f"another, name it with {how_to_map('quantity')}"
            )
    return table, roles


def _agree(table: Table, role: str, *columns: int) -> bool:
    """Whether two columns of words say the same of each row."""

    def meaning(text: str) -> str:
        word = in_our_words(role, text)
        return str(SIDES.get(word, word[:1] if word in KNOWN["kind"] else word))

    return role in KNOWN and len({tuple(table.mapped(x, meaning)) for x in columns}) == 1
