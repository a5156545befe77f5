"""The made-up market in the shapes that vendors, exchanges and people give their files."""

import csv
import datetime as dt
import io
import json
import re
from typing import NamedTuple

import openpyxl
import pandas as pd
import xlwt

from tests.market.samples import DAY, DIVIDEND, RATE, SPOT, market

NEAR, FAR = dt.date(2024, 4, 26), dt.date(2024, 6, 28)
CLOSE_UNIX = 1710360000
DATED = {"date": DAY}
CURVES = {"spot": SPOT, "rate": RATE, "dividend": DIVIDEND}

ALL = market((("SPXW", NEAR), ("SPXW", FAR))).assign(
    letter=lambda options: options.kind.str[0].str.upper(),
    days=lambda options: (options.maturity * 365).round().astype(int),
    vol=lambda options: options.implied_vol,
    bid_vol=lambda options: (options.implied_vol - 0.005).round(6),
    ask_vol=lambda options: (options.implied_vol + 0.005).round(6),
)
ONE = ALL[ALL.expiry == FAR]
SIDES, SIDE_CELLS = "Bid,Ask,Strike,Bid,Ask\n", "{call.bid},{call.ask},{strike},{put.bid},{put.ask}"


class Shape(NamedTuple):
    content: str | bytes
    options: dict = {}
    market: pd.DataFrame = ALL
    spot: float | None = None


def rows(template, options=ALL):
    """A line for each option."""
    return "".join(template.format(**row) + "\n" for row in options.to_dict("records"))


def pairs(options=ALL):
    calls, puts = (options[options.kind == kind].itertuples() for kind in ("call", "put"))
    return list(zip(calls, puts, strict=True))


def sides(template=SIDE_CELLS, options=ALL):
    """A line for each call and its put."""
    lines = (template.format(call=call, put=put, **call._asdict()) for call, put in pairs(options))
    return "".join(line + "\n" for line in lines)


def blocks(banner, template=SIDE_CELLS):
    """Each expiry's lines under its banner."""
    return "".join(
        rows(banner, options[:1]) + sides(template, options) for _, options in ALL.groupby("expiry")
    )


def _cells(text):
    def typed(cell):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
            return dt.datetime.fromisoformat(cell)
        return float(cell) if re.fullmatch(r"[\d.]+", cell) else cell or None

    return [list(map(typed, row)) for row in csv.reader(io.StringIO(text))]


def xlsx(sheets):
    book, buffer = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, text in sheets.items():
        page = book.create_sheet(name)
        for row in _cells(text):
            page.append(row)
    book.save(buffer)
    return buffer.getvalue()


def xls(text):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    page, as_date = book.add_sheet("Quotes"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for row, cells in enumerate(_cells(text)):
        for column, cell in enumerate(cells):
            page.write(row, column, cell, *[as_date] * isinstance(cell, dt.datetime))
    book.save(buffer)
    return buffer.getvalue()


def dumps(document):
    return json.dumps(document, default=str)


def by(column, value, options=ALL):
    return {str(key): value(group) for key, group in options.groupby(column)}


def quote(option):
    return {"bid": option.bid, "ask": option.ask}


def records(options):
    return options[["strike", "bid", "ask"]].to_dict("records")


TABLE = "Expiry," + SIDES + sides("{expiry}," + SIDE_CELLS)
NO_EXPIRY = {"date": DAY, "expiry": FAR}
DAILY = "INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,SETTLE_PR,CONTRACTS,TIMESTAMP,\n" + (
    "FUTSTK,LONE,28-Jun-2024,0,XX,55,10,13-MAR-2024,\n"
    "FUTIDX,NIFTY,28-Jun-2024,0,XX,4042,10,13-MAR-2024,\n"
    + rows("OPTIDX,NIFTY,{expiry:%d-%b-%Y},{strike},{letter}E,{price},10,13-MAR-2024,")
)

TITLES = {
    "as of": "SPX option chain as of 2024-03-13 16:00; spot 4012.5",
    "in a sentence": '"S&P 500 Index (SPX) Last: 4,012.50 -9.96 (-0.25%) 03/13/2024 4:00 PM ET"',
    "like a header": "Symbol,Last,Date\nSPX,4012.5,3/13/2024",
    "in German": "DAX Optionen Stand: 13.03.2024 Kurs: 4012.50",
}
SYMBOLS = {
    "month first": "SPXW_{expiry:%m%d%y}{letter}{strike}",
    "with bars": "$SPX|{expiry:%Y%m%d}|{strike}.00W{letter}",
    "with slashes": "SPXW US {expiry:%m/%d/%y} {letter}{strike} Index",
    "with the date last": "MSCI {letter} {strike} {expiry:%d.%m.%Y}",
    "in words": "SPXW {expiry:%b %d %Y} {strike} {kind}",
}
SHAPES = {
    **{f"title {name}": Shape(f"{text}\n{TABLE}", spot=SPOT) for name, text in TITLES.items()},
    **{
        f"symbol {name}": Shape("Code,Price\n" + rows(symbol + ",{price}"), DATED)
        for name, symbol in SYMBOLS.items()
    },
    "title with the expiry": Shape(
        f"Date,Expiry,Spot\n{DAY},{FAR},{SPOT}\n\n{SIDES}" + sides(options=ONE), {}, ONE, SPOT
    ),
    "footer with the date": Shape(
        TABLE + "\nSource: the exchange, delayed\nData as of 2024-03-13\n(c) 2024 A Vendor\n"
    ),
    "footer of totals": Shape(
        TABLE + 'Total,,,,"1,234",\n\nCall Premium Total,"$1,234.00"\nPut/Call Ratio,1.3\n', DATED
    ),
    "banner under the header": Shape(SIDES + blocks("Calls,,{expiry:%d %b %Y},Puts,"), DATED),
    "banner over each header": Shape(blocks("\nExpiration: {expiry:%m/%d/%Y}\n" + SIDES), DATED),
    "banner with days": Shape(
        SIDES + blocks("{expiry:%d-%b-%y} ({days}d); CSize 100; R 4.00; IFwd {forward:.2f}")
    ),
    "banner with a zone's date": Shape(
        "Stock quote and option quote for SPX on 3/14/24 00:30:11\n\nUNDERLYING\nLAST,BID,ASK\n"
        f"{SPOT},4012,4013\n" + blocks("\n{expiry:%d %b %y}  ({days})  100 (Weeklys)\n" + SIDES),
        spot=SPOT,
    ),
    "sheet for each expiry": Shape(
        xlsx(
            {"Notes": "none"}
            | {f"SPX_{day:%Y_%m_%d}": SIDES + sides(options=o) for day, o in ALL.groupby("expiry")}
        ),
        DATED,
    ),
    "sheet for each kind": Shape(
        xlsx(by("kind", lambda o: "Expiry,Strike,Price\n" + rows("{expiry},{strike},{price}", o))),
        DATED,
    ),
    "pasted from a page": Shape(
        blocks("{expiry:%d\xa0%b\xa0%y}\n" + SIDES).replace("Bid,Ask,Strike", "BID,ASK,STRIKE", 1),
        DATED,
    ),
    "xls": Shape(xls(f"Date,{DAY}\n{TABLE}")),
    "json by keys": Shape(
        dumps(
            {"date": DAY, "spot": SPOT}
            | by(
                "expiry",
                lambda smile: by(
                    "kind", lambda o: {row.strike: quote(row) for row in o.itertuples()}, smile
                ),
            )
        ),
        spot=SPOT,
    ),
    "json of pairs": Shape(
        dumps(
            {
                "underlying": {"symbol": "SPX", "last": SPOT},
                "timestamp": CLOSE_UNIX,
                "expirations": [
                    {
                        "date": day,
                        "strikes": [
                            {"strike": call.strike, "call": quote(call), "put": quote(put)}
                            for call, put in pairs(options)
                        ],
                    }
                    for day, options in ALL.groupby("expiry")
                ],
            }
        ),
        spot=SPOT,
    ),
    "json by symbol": Shape(
        dumps(
            {
                o.symbol: {"latestQuote": {"bp": o.bid, "ap": o.ask, "t": f"{DAY}T20:00:00Z"}}
                for o in ALL.itertuples()
            }
        )
    ),
    "json of one expiry": Shape(
        dumps({"date": DAY, "expirationDate": 1719532800} | by("kind", records, ONE)), {}, ONE
    ),
    "json of lists": Shape(
        dumps(
            {
                "header": {"format": (names := ["date", "expiry", "strike", "kind", "price"])},
                "response": ALL[names].to_numpy().tolist(),
            }
        )
    ),
    "no expiry": Shape(
        "Date,Strike,Type,Price\n" + rows("{date},{strike},{kind},{price}", ONE),
        {"expiry": FAR},
        ONE,
    ),
    "one expiry of several": Shape(TABLE, NO_EXPIRY, ONE),
    "one month of several": Shape(
        "Contract Month,Strike,Type,Settle\n" + rows("{expiry:%b-%y},{strike},{kind},{price}"),
        NO_EXPIRY,
        ONE,
    ),
    "daily file": Shape(DAILY),
    "daily file of two underlyings": Shape(
        DAILY + rows("OPTSTK,M&M,{expiry:%d-%b-%Y},{strike},{letter}E,{ask},10,13-MAR-2024,"),
        {"underlying": "nifty"},
    ),
    "kinds in code": Shape(
        "BizDt,StrkPx,MatDt,PutCall,SettlePrice\n2024-03-13,,2024-06-21,,4040\n"
        + rows("{date},{strike},{expiry},{kind},{price}").replace("call", "0").replace("put", "1")
    ),
    "kinds in Chinese": Shape(
        "到期日,履約價,買賣權,結算價\n"
        + rows("{expiry},{strike},{kind},{price}").replace("call", "買權").replace("put", "賣權"),
        DATED
        | {
            "columns": {"expiry": "到期日", "strike": "履約價", "kind": "買賣權", "price": "結算價"}
        },
    ),
    "letters after strikes and prices": Shape(
        "Strike,Last,Bid,Ask\n" + rows('"{strike:,.2f}{letter}",{price}s,N/A,N/A', ONE),
        NO_EXPIRY,
        ONE,
    ),
    "volatilities beside last prices": Shape(
        "Strike,Type,Last,IV\n" + rows("{strike},{kind},{price},{vol:.4%}", ONE), NO_EXPIRY, ONE
    ),
    "bid and ask volatilities": Shape(
        "Expiry,Strike,IV Bid,IV Ask\n" + sides("{expiry},{strike},{bid_vol},{ask_vol}"),
        DATED | CURVES,
    ),
    "volatilities called bid and ask": Shape(
        "Expiry,Strike,Bid,Ask\n" + sides("{expiry},{strike},{bid_vol},{ask_vol}"), DATED | CURVES
    ),
    "snapshots": Shape(
        "Date,Time,Symbol,Price\n"
        + rows("{date},16:00,{symbol},{price}")
        + rows("{date},10:00,{symbol},{bid}")
    ),
    "one snapshot of several": Shape(
        "Timestamp,Expiry,Strike,Type,Price\n"
        + rows("{date} 17:00,{expiry},{strike},{kind},{bid}")
        + rows("{date} 16:00,{expiry},{strike},{kind},{price}"),
        {"date": f"{DAY} 16:00"},
    ),
}
