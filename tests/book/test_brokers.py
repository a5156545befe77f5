"""Made-up exports of brokers as books: symbols, sizes, sides, and rows that are no options."""

import datetime
import io
import random

import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.market.symbols import is_symbol, parse_symbols

TODAY = datetime.date(2025, 2, 3)


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (path := tmp_path / "book.csv").write_text(text, "utf-8")
        return rs.read_book(path, **{"date": TODAY} | options)

    return run


def positions(book):
    """Each as (underlying, contract, kind, strike, days, units)."""
    return [
        (x.underlying, x.contract, x.terms["kind"], x.terms["strike"], days, units)
        for x, units in zip(book.trades, book.quantities, strict=True)
        for days in [round(365 * x.terms["maturity"], 9)]
    ]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ibkr_flex", [("XYZ", "call", 100, 200), ("XYZ", "call", 110, -300)]),
        ("ibkr_tws", [("XYZ", "put", 95, 300), ("XYZ", "call", 110, -200)]),
        ("schwab", [("XYZ", "call", 110, -200)]),
        ("two_underlyings", [("XYZ", "put", 110, 100), ("QRS", "call", 4, -100)]),
    ],
)
def test_the_shared_exports(shared, name, expected):
    book = rs.read_book(shared / "market" / "books" / f"made_{name}.csv", date="2024-03-11")
    assert positions(book) == [(on, "american", *terms, 102, n) for on, *terms, n in expected]


def test_the_shared_desk(shared):
    book = rs.read_book(shared / "market" / "books" / "made_spx_desk.csv", date="2022-06-10")
    assert (len(book), book.quantities[0], book.underlyings) == (12, -20_000, [])


FORMS = [
    "{root:<6}{day:%y%m%d}{letter}{mills:08}",
    "{root:-<6}{day:%y%m%d}{letter}{mills:08}",
    "-{root}{day:%y%m%d}{letter}{strike:g}",
    ".{root}{day:%y%m%d}{letter}{strike:g}",
    "{root} {day:%y%m%d} {letter} {strike:.2f}",
    "{root}_{day:%m%d%y}{letter}{strike:g}",
    "{root} {day:%m/%d/%Y} {strike:.2f} {letter}",
    "{root} {day:%d%b%y} {strike:g} {letter}",
    "{root} {day:%b%d'%y} {strike:g} {kind}",
    "{root} {day:%b%d'%y} {strike:g} {kind} @AMEX",
    "{root} {day:%b %d '%y} ${strike:g} {kind}",
    "{root} {day:%b %d %Y} ${strike:,.2f} {kind}",
    "{root} 100 {day:%d %b %y} {strike:g} {kind}",
    "{root} 100 (Weeklys) {day:%d %b %y} {strike:g} {kind}",
    "{root} 100 {day:%d %b %y} [AM] {strike:g} {kind}",
    "{root} {day.month}/{day.day}/{day.year} {kind} ${strike:,.2f}",
    "{root} ${strike:g} {kind} {day:%m/%d/%y}",
    "{root} US {day:%m/%d/%y} {letter}{strike:g} Equity",
    "{kind} {root} {day:%m/%d/%y} {strike:.3f}",
    "{letter} {root} {day:%Y%m%d} {strike:g} M",
    "{root}{day:%d%b%y}{letter}{strike:.2f}",
]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_symbol_gives_its_terms(form):
    draw, texts, expected = random.Random(form), [], []
    for _ in range(40):
        root, kind = draw.choice(["C", "F", "MAR", "ABC", "GOOGL"]), draw.choice(["Call", "Put"])
        day = datetime.date(2025, 2, 7) + datetime.timedelta(weeks=draw.randrange(100))
        strike = draw.choice([2.5, 24, 100, 187.5, 2025, 5900])
        parts = {"letter": kind[0], "mills": int(1000 * strike), "strike": strike}
        texts.append(form.format(root=root, day=day, kind=kind, **parts))
        expected.append((root, "american", kind.lower(), strike, (day - TODAY).days, -300))
    assert positions(rs.read_book(pd.DataFrame({"What": texts, "Qty": -3}), date=TODAY)) == expected


@pytest.mark.parametrize(
    ("symbol", "root"),
    [
        ("SPX (SPXW) Mar21'25 5900 PUT @CBOE", "SPXW"),
        ("SPX 100 (Weeklys) 21 MAR 25 5900 PUT", "SPXW"),
        ("SPX 100 21 MAR 25 [AM] 5900 PUT", "SPX"),
        ("BRK B 21MAR25 450 C", "BRK B"),
        ("BRK/B 03/21/2025 450.00 C", "BRK/B"),
    ],
)
def test_the_series_is_in_the_root(symbol, root):
    assert parse_symbols(np.array([symbol], object)).root[0] == root


@pytest.mark.parametrize(
    "text",
    ["GLOBAL X NASDAQ 100 COVERED CALL", "CALL ABC CORP $50 EXP 03/21/25", "ABC MAR 25 50 C"],
)
def test_what_lacks_a_ticker_or_a_day_is_no_symbol(text):
    assert not is_symbol(text)


HELD = [("ABC", "american", "call", 50, 46, -200), ("ABC", "american", "put", 42.5, 137, 300)]
EXPORTS = {
    "positions with cash and a total": """\
"Positions for account Joint ...001 as of 04:10 PM ET, 2025/02/03"

"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Security Type"
"ABC","ABC TOTAL SYSTEMS INC","200","$47.00","$9,400.00","Equity"
"ABC 03/21/2025 50.00 C","CALL ABC INC $50 EXP 03/21/25","-2","$1.10","-$220.00","Option"
"ABC 06/20/2025 42.50 P","PUT ABC INC $42.5 EXP 06/20/25","3","$0.90","$270.00","Option"
"Cash & Cash Investments","--","--","--","$512.10","Cash and Money Market"
"Account Total","--","--","--","$9,962.10","--"
""",
    "positions in a cash account": """\
Account Number,Account Name,Symbol,Description,Quantity,Last Price,Current Value,Type
Z001,Individual,SPAXX**,HELD IN MONEY MARKET,,,$512.10,Cash,
Z001,Individual,ABC,ABC INC,200,$47.00,$9400.00,Cash,
Z001,Individual, -ABC250321C50,ABC MAR 21 2025 $50 CALL,-2,$1.10,-$220.00,Margin,
Z001,Individual, -ABC250620P42.5,ABC JUN 20 2025 $42.50 PUT,3,$0.90,$270.00,Cash,
Z001,Individual,Pending Activity,,,,$4.00,

"The figures in this spreadsheet are for your information, and are no advice."
"Date downloaded 02/03/2025 4:10 PM ET"
""",
    "deals with an expiry and a dividend": """\
Date,Action,Symbol,Description,Quantity,Price,Amount
01/31/2025,Sell to Open,ABC 03/21/2025 50.00 C,CALL ABC INC,2,$1.10,$220.00
01/30/2025,Buy to Open,ABC 06/20/2025 42.50 P,PUT ABC INC,3,$0.90,-$270.00
01/21/2025,Expired,ABC 01/17/2025 55.00 C,CALL ABC INC,-1,,
01/15/2025,Qualified Dividend,ABC,ABC INC,,,$20.00
01/06/2025,Buy to Open,ABC 01/17/2025 55.00 C,CALL ABC INC,1,$0.10,-$10.00
01/03/2025,Buy,ABC,ABC INC,200,$45.00,-$9000.00
Transactions Total,,,,,,-$9040.00
""",
    "deals in codes": """\
Activity Date,Instrument,Description,Trans Code,Quantity,Price,Amount
1/31/2025,ABC,ABC 3/21/2025 Call $50.00,STO,2,$1.10,$220.00
1/30/2025,ABC,ABC 6/20/2025 Put $42.50,BTO,3,$0.90,($270.00)
1/3/2025,ABC,ABC Inc,Buy,200,$45.00,($9000.00)
1/2/2025,,ACH Deposit,ACH,,,$9500.00
""",
    "deals with two columns of sides": """\
Type,Sub Type,Action,Symbol,Instrument Type,Quantity,Multiplier,Root Symbol,Expiration Date,\
Strike Price,Call or Put
Trade,Sell to Open,SELL_TO_OPEN,ABC   250321C00050000,Equity Option,2,100,ABC,3/21/25,50,CALL
Trade,Buy to Open,BUY_TO_OPEN,ABC   250620P00042500,Equity Option,3,,ABC,6/20/25,42.5,PUT
Trade,Buy to Open,BUY_TO_OPEN,ABC,Equity,200,,,,,
Money Movement,Deposit,,,,0,,,,,
""",
    "orders without symbols": """\
Side,Qty,Pos Effect,Symbol,Exp,Strike,Type,Status
SELL,-2,TO OPEN,ABC,21 MAR 25,50,CALL,FILLED
SELL,-9,TO OPEN,ABC,21 MAR 25,55,CALL,CANCELED
BUY,+3,TO OPEN,ABC,20 JUN 25,42.5,PUT,FILLED
BUY,+200,TO OPEN,ABC,,,STOCK,FILLED
""",
    "a statement in tables": """\
Account Statement for 001 since 1/1/25 through 2/3/25

Account Trade History
,Exec Time,Spread,Side,Qty,Pos Effect,Symbol,Exp,Strike,Type,Price
,1/31/25 10:00:00,SINGLE,SELL,-2,TO OPEN,ABC,21 MAR 25,50,CALL,1.10

Equities
Symbol,Description,Qty,Trade Price,Mark Value
ABC,ABC INC,+200,45.00,"$9,400.00"
,OVERALL TOTALS,,,"$9,400.00"

Options
Symbol,Option Code,Exp,Strike,Type,Qty,Trade Price
ABC,ABC250321C50,21 MAR 25,50,CALL,-2,1.10
ABC,ABC250620P42.5,20 JUN 25,42.5,PUT,+3,.90

Profits and Losses
Symbol,Description,P/L Open,P/L %,P/L Day,P/L YTD
ABC,ABC INC,$400.00,+4.44%,$5.00,$400.00
""",
    "a statement with tagged rows": """\
Statement,Header,Field Name,Field Value
Statement,Data,Title,Activity Statement
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Value
Open Positions,Data,Summary,Stocks,USD,ABC,200,1,9400
Open Positions,Total,,Stocks,USD,,,,9400
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Value
Open Positions,Data,Summary,Equity and Index Options,USD,ABC 21MAR25 50 C,-2,100,-220
Open Positions,Data,Lot,Equity and Index Options,USD,ABC 21MAR25 50 C,-2,100,-220
Open Positions,Data,Summary,Equity and Index Options,USD,ABC 20JUN25 42.5 P,3,100,270
Open Positions,Total,,Equity and Index Options,USD,,,,50
Cash Report,Header,Currency Summary,Currency,Total,Securities,Futures
Cash Report,Data,Ending Cash,USD,512.1,512.1,0
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price
Trades,Data,Order,Equity and Index Options,USD,ABC 21MAR25 50 C,"2025-01-31, 10:00:00",-2,1.1
Financial Instrument Information,Header,Asset Category,Symbol,Multiplier,Expiry,Type,Strike
Financial Instrument Information,Data,Equity and Index Options,ABC 21MAR25 50 C,100,2025-03-21,C,50
""",
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_its_options_and_tells_of_its_shares(read, name):
    book = read(EXPORTS[name])
    assert positions(book) == HELD
    ((row, ticker),) = book.unpriced.items()
    assert ticker == "ABC" and "200" in EXPORTS[name].splitlines()[row - 1]
    assert f"row {row}: left out, as positions that rsjax cannot price: 'ABC'" in str(book)
    # Its table counts units, and they are not multiplied again.
    for source in book.table(), pd.read_csv(io.StringIO(book.table().to_csv(index=False))):
        assert positions(rs.read_book(source)) == HELD


def test_rows_that_are_no_positions_are_listed(read):
    notes = str(read(EXPORTS["deals with an expiry and a dividend"]))
    assert "rows 4, 6: left out, as options that have expired: 'ABC 01/17/2025 55.00 C'" in notes
    assert "rows 5, 8: left out, as no positions: 'ABC', 'Transactions Total'" in notes


def test_a_trade_with_few_cells_at_the_end_is_not_taken_for_a_footer(read):
    text = "name,contract,kind,strike,maturity,barrier,knock,rebate,dates,lower,upper,qty\n"
    text += "a,barrier,put,100,1,80,down-and-out,1,12,,,5\n" * 3
    assert read(text + "crash hedge,,put,70,1,,,,,,,9\nSource: my desk\n").quantities == (
        5,
        5,
        5,
        9,
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("ABC#C2125C050000,1", "row 3: 'ABC#C2125C050000' is no symbol that rsjax knows"),
        ("ABC MAR 25 50 CALL,1", "row 3: 'ABC MAR 25 50 CALL' is no symbol"),
        ("ABC250321C55,", "row 3: the quantity is missing"),
        ("ABC250117C55,1", "row 3: it needs the close of 2025-01-17, which is before today"),
        ("SX5E 03/21/25 C5000 Index,1", "row 3: the size of a listed option on SX5E is not known"),
        ("/ES 21MAR25 6000 C,1", "row 3: the size of a listed option on /ES is not known"),
    ],
)
def test_an_option_that_cannot_be_read_is_refused(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read(f"Symbol,Qty\nABC250321C50,1\n{rows}\n")


def test_futures_and_adjusted_options_are_positions_left_out(read):
    text = (
        "Symbol,Expiry,Qty\nABC250321C50,,1\nESH5,2025-03-21,-2\nABC1  250321C00050000,,4\nUSD,,90"
    )
    assert list(read(text).unpriced) == [3, 4]


def test_the_style_and_the_size_follow_the_underlying_unless_the_file_says(read):
    book = read(
        "Symbol,Qty,Style,Multiplier\nSPXW250321P5900,1,,\nSPY250321P590,1,,\n"
        "SPY250321P590,1,European,10\nSX5E 03/21/25 C5000 Index,1,,10\nBTC-21MAR25-90000-C,1,,\n"
    )
    found = [(contract, units) for _, contract, *_, units in positions(book)]
    assert found == [("european", 100), ("american", 100), *[("european", x) for x in (10, 10, 1)]]


def test_a_ticker_alone_makes_no_listed_option(read):
    book = read("underlying,kind,strike,expiry,quantity\nABC,P,50,2025-03-21,7\nABC,P,50,6M,7\n")
    assert [x.contract for x in book.trades] == ["american", "european"]
    assert book.quantities == (7, 7) and "in units of the underlying" in str(book)


def test_an_unknown_form_of_symbol_beside_its_terms_is_a_listed_option(read):
    book = read(
        "Symbol,Type,Strike,Expiry,Qty\n,,$,years,lots\nABC#C2125C050000,C,50,2025-03-21,-2\n"
    )
    assert positions(book) == HELD[:1]


def test_symbols_may_stand_among_the_names_of_contracts(read):
    book = read("contract,kind,strike,maturity,qty\nABC250321C50,,,,-2\ndigital,C,50,1,7\n")
    assert positions(book) == [HELD[0], ("", "digital", "call", 50, 365, 7)]


def test_a_symbol_settles_a_date_and_must_agree_with_its_columns(read):
    text = "Symbol,Expiry,Strike,Qty\nABC250307C50,07/03/2025,{},1\n"
    assert positions(read(text.format(50)))[0][4] == 32
    with pytest.raises(ValueError, match="the strike differs from that in the symbol"):
        read(text.format(55))
    assert positions(read(text.format(55), columns={"strike": "Strike"}))[0][3] == 55
    with pytest.raises(ValueError, match="the expiry differs from that in the symbol"):
        read(text.format(50).replace("07/03", "14/03"))


def test_a_morning_series_takes_the_chains_morning(read):
    days = np.array([45.73, 46])
    quotes = pd.DataFrame({"expiry": "2025-03-21", "maturity": days / 365})
    book = read(
        "Symbol,Qty\nSPX250321P5900,1\nSPXW250321P5900,1\n", date=rs.Chain(quotes, 1, TODAY)
    )
    assert [position[4] for position in positions(book)] == days.tolist()


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Qty,Buy/Sell", "-5,SELL", "5,BUY"),
        ("Qty,Action", "-5,YOU SOLD OPENING TRANSACTION", "5,YOU BOUGHT CLOSING TRANSACTION"),
        ("Qty,Action", "-5,Journal", "5,Buy to Open"),
        ("Qty,Anything", "5,STO", "5,BTO"),
        ("Qty,Strategy", "5,Short Call", "5,Long Call"),
        ("Long,Short", ",5", "7,2"),
        ("Qty,Richtung", "5,Verkauf", "5,Kauf"),
        ("Qty,方向", "5,卖出", "5,买入"),
        ("Qty,Exchange", "-5,STO", "5,STO"),
    ],
)
def test_the_sign_of_a_position(read, header, first, second):
    book = read(f"Type,Strike,Tenor,{header}\nC,95,1Y,{first}\nC,95,1Y,{second}\n")
    assert book.quantities == (-5, 5)


def test_a_mapped_header_may_be_in_a_legacy_code_page(tmp_path):
    (tmp_path / "book.csv").write_text("Symbol,数量\nABC250321C50,-2\n", "gbk")
    book = rs.read_book(tmp_path / "book.csv", date=TODAY, columns={"quantity": "数量"})
    assert positions(book) == HELD[:1]


def test_negative_whole_numbers_are_not_passed_over_for_want_of_a_quantity(read):
    text = "Nr,Typ,Strike,Expiry,Anzahl\n1,Call,50,2025-03-21,-2\n"
    with pytest.raises(ValueError, match="no quantity column; if it is 'Anzahl'"):
        read(text)
    assert read(text.replace("-2\n", "x\n")).quantities == (1,)


def test_unknown_words_that_may_be_sides_do_not_make_a_sale_a_long(read):
    text = "Type,Strike,Tenor,Qty,Action\nC,95,1Y,5,Given\nC,95,1Y,5,Taken\n"
    with pytest.raises(ValueError, match="'Given' and 'Taken', which may tell sales from"):
        read(text)
    assert read(text.replace("5,Given", "-5,Given")).quantities == (-5, 5)


def test_a_deal_that_has_no_direction_is_refused(read):
    with pytest.raises(ValueError, match=r"row 3: side must be one of .* got 'Assigned'"):
        read("Symbol,Action,Qty\nABC250321C50,Sell to Open,2\nABC250321C50,Assigned,2\n")


@pytest.mark.parametrize(
    "names", [("Art", "Basis", "Fälligkeit", "Stück"), ("类型", "行权价", "到期日", "数量")]
)
def test_a_header_in_any_language_can_be_mapped(read, names):
    text = ";".join(names) + ";Size\nPut;42,5;20.06.2025;-3;large\n"
    with pytest.raises(ValueError, match=f"columns are '{names[0]}', .*--column quantity=NAME"):
        read(text)
    roles = dict(zip(("kind", "strike", "expiry", "quantity"), names, strict=True))
    for columns in roles, {name.upper(): role for role, name in roles.items()}:
        assert positions(read(text, columns=columns)) == [("", "european", "put", 42.5, 137, -3)]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (None, "no quantity column; if it is 'Anzahl' or another, name it with columns="),
        ({"quantity": "Menge"}, "columns names 'menge', but the columns of book.csv are 'Symbol'"),
        ({"amount": "Anzahl"}, "columns names 'amount', which is none of kind, strike"),
        ("Anzahl", "must be a mapping"),
    ],
)
def test_a_quantity_under_an_unknown_name_is_not_taken_for_one(read, columns, message):
    with pytest.raises(ValueError, match=message):
        read("Symbol,Anzahl\nABC250321C50,-2\n", columns=columns)
