"""The ordinary names of columns, and the user's own."""

import re
import shlex
from collections.abc import Mapping

from rsjax.tables.dates import UTC_IN_NAME
from rsjax.tables.table import folded, key_of

# Each role's names as keys, the most trusted first. The first is what a user's mapping becomes.
_NAMES = {
    "date": "quotedatetime quotereadtime quotetimestamp quotedate asof asofdate tradedate datadate "
    "valuationdate valuedate pricingdate pricedate snapshotdate snapshottime snapshot businessdate "
    "observationdate downloaddate fetchdate dttrade quotetime date datetime timestamp "
    "creationtimestamp quoteunixtime traddt tradingdate tradingday sessiondate undsessiondate "
    "capturets capturetime capturedat observedat fetchedat snapshotts unixtime timestamputc ts "
    "bizdt tsevent",
    "expiry": "expiry expiration expirydates expirydate expirationdate expiredate exdate "
    "expdate exp expires expire expirdate expirations maturitydate dtexpiry "
    "expirationtimestamp expireunix optionexpiration optionexpiry expirydt xprydt expiryunix "
    "matdt lasttradedateorcontractmonth",
    "maturity": "years yearstoexpiry yearstomaturity yearfraction yearfrac "
    "maturity ttm tte timetomaturity timetoexpiry timetoexpiration tenor "
    "term tau t texp yte months weeks",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity dtm actualdte",
    "strike": "strike strikeprice strikes exerciseprice k strk strikepr strkpric strkpx implstrike",
    "moneyness": "moneyness strikepct relativestrike",
    "kind": "kind optiontype cpflag callput putcall callorput cp pc right optionright opttype "
    "optiontyp optntp contracttype type",
    "bid": "bid bidprice bestbid bestbidprice bidpx pxbid pbid bid1545 bideod bid1price "
    "buyprice1 topbidprice bp bidpx00",
    "ask": "ask askprice bestask bestoffer bestaskprice offer offerprice askpx pxask pask ask1545 "
    "askeod ask1price sellprice1 topaskprice ap askpx00",
    "price": "price mid midprice midpoint optionprice marketprice premium mark "
    "markprice settlementprice settleprice settle pxmid settlepr sttlmpric settlprice "
    "dailysettlementprice dailysettlemprice",
    "last": "last lastprice lastsale close closeprice pxlast ltp value settlement latest clspric",
    "implied_vol": "impliedvol impliedvolatility iv implvolatility implvol impvol ivol midiv "
    "midvol ivmid markiv marketvol marketiv marketimpliedvol midimpliedvol blackvol bsvol "
    "volatility sigma ivm ivmean impliedvolatility1545 impliedvols ivs vols",
    "bid_vol": "bidvol bidiv ivbid bidvolatility bidimpliedvol bidimpliedvolatility "
    "volbid impliedvolbid impliedvolatilitybid ivb bidimplvol bidimpvol bidivol",
    "ask_vol": "askvol askiv ivask askvolatility askimpliedvol askimpliedvolatility "
    "volask impliedvolask impliedvolatilityask offervol iva askimplvol askimpvol askivol "
    "offeriv ivoffer",
    "spot": "spot spotprice underlyinglast underlyingprice underlyingclose underlyingvalue "
    "underlyingspot stockprice indexlevel indexprice activeunderlyingprice1545 s0 s "
    "undrlygpric regularmarketprice underlyingspotprice",
    "forward": "forward forwardprice fwd futuresprice futureprice future f impfwd impliedforward",
    "discount": "discount discountfactor df",
    "rate": "rate riskfreerate interestrate riskfree zerorate rf r",
    "dividend": "dividend dividendyield divyield div q",
    "symbol": "contractsymbol optionsymbol occsymbol contractname contract option instrumentname "
    "symbol",
    "root": "root optionroot",
    "underlying": "underlyingsymbol underlyingticker ticker underlying symbol tckrsymb actsymbol "
    "undsymbol secid underlyingcode underlyingname product productid sym",
    "exercise": "exercisestyle exercisetype exercise style",
    "morning": "amsettlement settlementtype",
    "adjusted": "nonstandard isnonstandard",
    "traded": "contracts noofcontracts ttltradgvol",
    "delta": "delta",
    "last_trade": "lasttradedate lasttradetime lasttradedateest lasttradedateedt "
    "quotetimeinlong lastupdated biddate updatedat updated",
    "vol": "vol",  # As often the volume as the volatility, so a last resort.
}
_TIMES = "maturity tenor expiry term ttm t timetomaturity timetoexpiry"
_UNITS = {
    "maturity": (_TIMES, "years yrs inyears months inmonths weeks inweeks"),
    "days": (_TIMES, "days indays"),
    **{role: (role, "usd eur gbp chf jpy") for role in ("strike", "bid", "ask", "price", "spot")},
    "implied_vol": ("impliedvol impliedvolatility iv vol volatility", "pct percent"),
    "rate": ("rate riskfreerate interestrate", "pct percent"),
    "dividend": ("dividendyield divyield", "pct percent"),
}
NAMES = {role: tuple(names.split()) for role, names in _NAMES.items()}
for _role, (_stems, _units) in _UNITS.items():
    NAMES[_role] += tuple(stem + unit for stem in _stems.split() for unit in _units.split())
NAMES["spot"] += tuple(
    stem + level
    for stem in ("underlying", "und", "stock", "spot", "index")
    for level in ("price", "last", "lastprice", "mid", "mark", "px", "close", "priceclose")
)
SIDED_ROLES = ("bid", "ask", "price", "last", "implied_vol", "bid_vol", "ask_vol", "vol")
MAPPABLE = (
    *("date", "expiry", "maturity", "days", "strike", "moneyness", "kind", "symbol", "bid", "ask"),
    *("price", "implied_vol", "bid_vol", "ask_vol", "spot", "forward", "discount", "rate"),
    *("dividend", "underlying", "exercise", "delta"),
    *(
        f"{side}_{role}"
        for side in ("call", "put")
        for role in ("bid", "ask", "price", "implied_vol")
    ),
)
SIGNS = dict.fromkeys(("c", "call", "calls", "ce", "ca"), 1.0)
SIGNS |= dict.fromkeys(("p", "put", "puts", "pe", "pa"), -1.0)


def roles_by_name(*roles: str) -> dict[str, str]:
    return {name: role for role in roles for name in NAMES[role]}


KNOWN = set(roles_by_name(*NAMES))
_MOMENTS = {"time", *roles_by_name("date", "expiry")}
_VALUES = roles_by_name(*SIDED_ROLES)
# A side's name alone, as in the header "Strike, Call, Put", is over its prices.
_ROLE_OF = _VALUES | {"": "price"}
_SIDE_WORDS = "calls|call|puts|put|ce|pe|c|p"
# Records within a record that describe the option itself.
_GROUPS = re.compile(r"(?:last|latest)?quote|details|(?:market)?data|(?:option)?greeks|day|option")
TERM_ROLES = ("expiry", "maturity", "days")
LEVEL_ROLES = ("spot", "forward", "discount", "rate", "dividend")

Side = dict[str, int]


def find_column(keys: list[str], *roles: str) -> int | None:
    """The column of the first of these roles that the header has."""
    return next((keys.index(name) for role in roles for name in NAMES[role] if name in keys), None)


def find_sides(keys: list[str]) -> dict[float, Side]:
    """The column of each role for calls (1) and puts (-1), or for one option a row (0)."""
    found: dict[float, dict[str, list[int]]] = {1.0: {}, -1.0: {}, 0.0: {}}
    for column, key in enumerate(keys):
        # pandas makes a repeated Bid into Bid.1
        bare = key[:-1] if key.endswith("1") and key[:-1] in keys else key
        splits = [("", bare)] if bare else []
        splits += re.findall(f"^({_SIDE_WORDS})(.*)", bare) + re.findall("^([cp])(.+)", bare)
        splits += [match[::-1] for match in re.findall(f"(.+?)({_SIDE_WORDS})$", bare)]
        if "cbid" in keys:  # Then P_BID is the put's bid, not the price bid.
            splits.reverse()
        for side, name in splits:
            if name in _ROLE_OF and (name or len(side) > 2 or {"c", "p"} <= set(keys)):
                found[SIGNS.get(side, 0.0)].setdefault(name, []).append(column)
                break

    def best(named: dict[str, list[int]], which: int = 0) -> Side:
        ranked = [name for name in reversed(_ROLE_OF) if name in named]
        return {_ROLE_OF[name]: named[name][which] for name in ranked}

    either = found.pop(0.0)
    twice = {name: both for name, both in either.items() if len(both) == 2}
    kind = find_column(keys, "kind")
    if twice and (kind is None or keys.count(keys[kind]) == 2 or f"{keys[kind]}1" in keys):
        return {1.0: best(twice), -1.0: best(twice, 1)}
    sided = {sign: best(named) for sign, named in found.items() if named}
    has_quotes = "bid" in best(either) or kind is not None
    return {0.0: best(either)} if either and (has_quotes or not sided) else sided


def mapping(columns: Mapping[str, str]) -> str:
    """A mapping as it is typed, in Python and on the command line."""
    flags = (f"--column {shlex.quote(f'{role}={name}')}" for role, name in columns.items())
    return f"columns={dict(columns)!r} ({' '.join(flags)})"


def renaming(columns: Mapping[str, str], top: list[list[str]]) -> dict[str, str]:
    """From the user's mapping, the key that each of the file's names, folded, is to have."""
    roles = {key_of(role): role for role in MAPPABLE} | {"type": "kind", "iv": "implied_vol"}
    names, cells = {}, {folded(cell) for row in top for cell in row} if columns else set()
    for role, name in ((str(role), str(name)) for role, name in columns.items()):
        if key_of(role) not in roles and key_of(name) in roles:  # As `DataFrame.rename` has it.
            role, name = name, role
        if key_of(role) not in roles:
            raise ValueError(f"columns names {role!r}, which is none of {', '.join(MAPPABLE)}")
        role = roles[key_of(role)]
        name = folded(name)
        names[name] = NAMES[role][0] if role in NAMES else key_of(role)
        if f"{name}.1" in cells:  # As pandas names the puts' column, beside the calls'.
            names[f"{name}.1"] = f"{names[name]}1"
    return names


def keys_of(header: list[str], names: Mapping[str, str]) -> list[str]:
    """The header's keys under a renaming. A column that the user chose displaces its rivals."""
    keys = [key_of(name) for name in header]
    for column, name in enumerate(header):
        if keys[column] not in KNOWN and (key := _nested_key(name)) and key not in keys:
            keys[column] = key
        zoneless = UTC_IN_NAME.sub("", keys[column])
        if keys[column] not in KNOWN and zoneless in _MOMENTS and zoneless not in keys:
            keys[column] = zoneless
    chosen = {_value_role(key) for key in names.values()} - {None}
    for pair in {"bid", "ask"}, {"bid_vol", "ask_vol"}:
        chosen |= pair if chosen & pair else set()

    def is_rival(key: str) -> bool:
        role = _value_role(key)
        return key in names.values() or bool(chosen and role and role not in chosen)

    return [
        names.get(folded(name), "" if is_rival(key) else key)
        for name, key in zip(header, keys, strict=True)
    ]


def _value_role(key: str) -> str | None:
    """The role of a column of prices or volatilities, on whichever side."""
    sideless = (re.sub(side, "", key) for side in (f"^(?:{_SIDE_WORDS})", f"(?:{_SIDE_WORDS})$"))
    return next(filter(None, map(_VALUES.get, (key, *sideless))), None)


def _nested_key(name: str) -> str | None:
    """The key of a JSON path such as CE.bidprice, last_quote.bid or underlying_asset.price."""
    *parents, leaf = map(key_of, name.split("."))
    if leaf == "t" and parents and parents[-1].endswith("quote"):
        return "lastupdated"
    if not parents or len(leaf) < 2:
        return None
    if parents[-1].startswith("underlying"):
        return f"underlying{leaf}"
    side = next(filter(SIGNS.get, (re.sub("options?$", "", parent) for parent in parents)), "")
    if side and leaf in _VALUES:
        return side + leaf
    return leaf if leaf in KNOWN and (side or _GROUPS.fullmatch(parents[-1])) else None
