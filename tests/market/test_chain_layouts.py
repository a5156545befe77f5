import csv
import datetime as dt
import functools
import io
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rsjax import read_chain, read_chains
from rsjax.market.chain import QUOTE_COLUMNS
from rsjax.tables.csv_text import to_csv
from tests.market import samples
from tests.market.samples import (
    CLOSING,
    DAY,
    LAYOUTS,
    SPOT,
    assert_recovers,
    market,
    read,
    sample,
    slow,
)

TABLES = [name for name in LAYOUTS if name not in ("deribit", "cboe_json")]
NUMBER = re.compile(r"[+-]?\d+\.\d+%?")


@functools.cache
def clean(layout):
    return read(sample(layout)[0])


def rewritten(text, cell=str, **dialect):
    buffer = io.StringIO()
    rows = csv.reader(io.StringIO(text), skipinitialspace=True)
    csv.writer(buffer, **dialect).writerows([cell(value) for value in row] for row in rows)
    return buffer.getvalue()


def german(cell):
    cell = re.sub(r"^(\d{4})-(\d\d)-(\d\d)", r"\3.\2.\1", cell)
    if NUMBER.fullmatch(cell):
        return re.sub(r"(?<=\d)(?=\d{3},)", ".", cell.replace(".", ","))
    return cell


def american(cell):
    cell = re.sub(r"^(\d{4})-0?(\d+)-0?(\d+)$", r"\2/\3/\1", cell)
    return re.sub(r"(?<=\d)(?=\d{3}\.)", ",", cell) if NUMBER.fullmatch(cell) else cell


def workbook(text):
    def typed(cell):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
            return dt.datetime.fromisoformat(cell)
        if NUMBER.fullmatch(cell) or cell.isdigit():
            return float(cell[:-1]) / 100 if cell.endswith("%") else float(cell)
        return cell or None

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in [[], [], *csv.reader(io.StringIO(text), skipinitialspace=True)]:
        book.active.append([None, *map(typed, row)])
    book.save(buffer)
    return buffer.getvalue()


RESAVED = {
    "unicode text": lambda text: rewritten(text, delimiter="\t").encode("utf-16"),
    "german": lambda text: ("Börse;Übersicht\r\n" + rewritten(text, german, delimiter=";")).encode(
        "cp1252"
    ),
    "american": lambda text: rewritten(text, american, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "untidy": lambda text: (
        "My quotes\r,,,\r" + text.lower().replace("\n", ",,\r\r") + "End of file"
    ),
    "workbook": workbook,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_market(layout):
    chain, options = clean(layout), sample(layout)[1]
    assert tuple(chain.quotes) == QUOTE_COLUMNS
    assert_recovers(chain, options[options.bid > 0])
    assert chain.date == (None if layout in ("grid", "long_form") else DAY)
    assert chain.spot == pytest.approx(SPOT, rel=2e-3)
    if chain.date:
        assert len(chain) + sum(chain.dropped.values()) == len(options)
        assert set(chain.quotes.expiry) == {str(day) for day in options.expiry}


@pytest.mark.parametrize(
    ("layout", "form"),
    [
        pytest.param(layout, form, marks=[pytest.mark.slow] * bool((row - column) % len(RESAVED)))
        for row, layout in enumerate(TABLES)
        for column, form in enumerate(RESAVED)
    ],
)
def test_resaved_files_give_the_same_quotes(layout, form):
    chain = read(RESAVED[form](sample(layout)[0]))
    pd.testing.assert_frame_equal(chain.quotes, clean(layout).quotes, rtol=1e-12)


@pytest.mark.parametrize("layout", ["deribit", "cboe_json"])
def test_resaved_json_gives_the_same_quotes(layout):
    text = json.dumps(json.loads(sample(layout)[0]), indent=2, sort_keys=True)
    pd.testing.assert_frame_equal(read(text.encode("utf-16")).quotes, clean(layout).quotes)


@pytest.mark.parametrize("layout", ["yahoo", *slow("optionsdx", "optionmetrics", "long_form")])
def test_dataframes_and_parquet_give_the_same_quotes(layout):
    frame = pd.read_csv(io.StringIO(sample(layout)[0]), skipinitialspace=True)
    before = frame.copy()
    shuffled = frame.sample(frac=1, random_state=0).convert_dtypes()
    for chain in read_chain(frame), read_chain(shuffled), read(frame.to_parquet()):
        pd.testing.assert_frame_equal(chain.quotes, clean(layout).quotes, rtol=1e-9)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("layout", ["cboe_2022", "long_form", "deribit"])
def test_written_quotes_read_back_exactly(layout):
    quotes = clean(layout).quotes
    for chain in read(to_csv(quotes.assign(model_price=1.0, model_vol=0.3))), read_chain(quotes):
        pd.testing.assert_frame_equal(chain.quotes, quotes, check_exact=True)


def test_the_long_form_is_taken_as_given():
    frame = pd.read_csv(io.StringIO(sample("long_form")[0]))
    frame.loc[3, "implied_vol"] = 0.9
    chain = read_chain(pd.concat([frame, frame[:1]]).assign(expiry="1M"))
    assert set(chain.quotes.maturity) == set(frame.maturity)
    assert len(chain) == len(frame) + 1
    assert chain.quotes.implied_vol.max() == 0.9
    assert not chain.dropped


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("strike", -5, "strike is -5, but must be positive"),
        ("implied_vol", -0.2, "implied_vol is -0.2, but cannot be negative"),
        ("maturity", -1, "maturity is -1, but cannot be negative"),
        ("maturity", None, "maturity is blank"),
        ("discount", 97, "discount is 97, but must be a factor"),
        ("forward", 0, "forward is 0, but must be positive"),
    ],
)
def test_a_bad_row_is_named(column, value, message):
    frame = pd.read_csv(io.StringIO(sample("long_form")[0]))
    frame.loc[3, column] = value
    with pytest.raises(ValueError, match=f"quotes.dat, row 5: {message}"):
        read(frame.to_csv(index=False))


def test_cboe_before_2010_has_only_months():
    options = market((samples.SERIES[0], samples.SERIES[3]))
    assert_recovers(read(samples.cboe_2011(options, months_only=True)), options)


def test_cboe_as_pandas_reads_it():
    frame = pd.read_csv(io.StringIO(sample("cboe_2020")[0]), skiprows=2)
    with pytest.raises(ValueError, match="no quote date; pass date"):
        read_chain(frame)
    assert_recovers(read_chain(frame, date=DAY), market())


def test_yahoo_with_terms_only_in_the_symbol_or_only_in_oddly_named_columns():
    assert_recovers(read_chain(samples.yahoo_frame(market())), market())
    options = market(CLOSING)
    frame = samples.yahoo_frame(options).assign(date=options.expiry, flavour=options.kind)
    assert_recovers(read_chain(frame), options)
    assert_recovers(read_chain(frame.drop(columns="contractSymbol"), exercise="european"), options)


def test_yahoo_times_saved_without_their_zone_are_utc():
    frame = samples.yahoo_frame(market()).assign(lastTradeDate=pd.Timestamp(f"{DAY} 18:00"))
    hours = (read_chain(frame).quotes.maturity - clean("yahoo").quotes.maturity) * 365 * 24
    np.testing.assert_allclose(hours, 2)


def test_optionmetrics_with_sas_dates_or_strikes_already_divided():
    frame = samples.optionmetrics_frame(market(), dates="%d%b%Y")
    assert_recovers(read_chain(frame), market())
    assert_recovers(read_chain(frame.assign(strike_price=frame.strike_price / 1000)), market())


def test_deribit_forwards_from_futures_or_parity():
    options = samples.deribit_market()
    names = ("instrument_name", "bid_price", "ask_price")
    records = [
        {name: record[name] for name in names} for record in samples.deribit_records(options)
    ]
    futures = [
        dict(zip(names, (f"ETH-{expiry:%d%b%y}".upper(), forward - 1, forward + 1), strict=True))
        for expiry, forward in options.groupby("expiry").forward.first().items()
    ]
    listed = [{"instrument_name": record["instrument_name"]} for record in records]
    for extra in {"futures": futures, "instruments": listed}, {}:
        chain = read(json.dumps({"as_of": f"{DAY}T14:00:00+00:00", "options": records, **extra}))
        assert_recovers(chain, options)
        assert chain.dropped == {"in the money": len(options) / 2}


def test_a_rate_leaves_deribit_volatilities_alone():
    quotes = read(sample("deribit")[0], rate=0.05).quotes
    np.testing.assert_allclose(quotes.discount, np.exp(-0.05 * quotes.maturity))
    np.testing.assert_allclose(quotes.implied_vol, clean("deribit").quotes.implied_vol)


@pytest.mark.parametrize(
    "header",
    [
        "date,expiry,c_bid,c_ask,strike,p_bid,p_ask",
        "As of,Maturity,Bid (call),Ask (call),K,Bid (put),Ask (put)",
        ",,Calls,,Strike,Puts,\nDate,Expiry,Bid,Ask,,Bid,Ask",
    ],
)
def test_calls_beside_puts(header):
    body = sample("calls_beside_puts")[0].split("\n", 1)[1]
    assert_recovers(read(f"{header}\n{body}"), market(CLOSING))


def test_puts_on_the_left_are_told_by_their_prices():
    frame = pd.read_csv(io.StringIO(sample("calls_beside_puts")[0])).iloc[:, [0, 1, 5, 6, 4, 2, 3]]
    frame.columns = ["Date", "Expiry", "Bid", "Ask", "Strike", "Bid", "Ask"]
    assert_recovers(read_chain(frame), market(CLOSING))


def test_tables_of_single_prices_and_of_volatilities():
    options = market(CLOSING)
    days = options.assign(dte=(options.maturity * 365).round(), iv=options.implied_vol * 100)
    assert_recovers(read_chain(days[["dte", "strike", "kind", "price"]]), options)
    curves = {"spot": SPOT, "rate": samples.RATE, "dividend": samples.DIVIDEND}
    assert_recovers(read_chain(days[["dte", "strike", "kind", "iv"]], **curves), options)
    calls = options[options.kind == "call"]
    chain = read_chain(calls[["maturity", "strike", "price"]], **curves)
    np.testing.assert_allclose(chain.quotes.implied_vol, calls.implied_vol, atol=1e-5)
    assert any("taken as calls" in note for note in chain.notes)


def test_unusual_names_are_mapped():
    options = market(CLOSING)
    names = {"maturity": "Laufzeit", "strike": "Basis", "bid": "Geld", "ask": "Brief"}
    frame = options[[*names, "kind"]].rename(columns=names).assign(strike=1.0)
    with pytest.raises(ValueError, match=r"no price or volatility.*'Geld'.*--column"):
        read_chain(frame)
    assert_recovers(read_chain(frame, columns=names), options)
    with pytest.raises(ValueError, match=r"no column 'preis'.*'Laufzeit'"):
        read_chain(frame, columns={"price": "Preis"})
    with pytest.raises(ValueError, match="'colour', which is none of date, expiry"):
        read_chain(frame, columns={"colour": "Geld"})


def test_days_or_years_in_doubt():
    text = "maturity,strike,iv\n7,100,0.2\n30,100,0.2\n"
    with pytest.raises(ValueError, match="could be days or years"):
        read(text, spot=100)
    for role, unit in ("days", 365), ("maturity", 1):
        quotes = read(text, spot=100, columns={role: "maturity"}).quotes
        assert quotes.maturity.tolist() == [7 / unit, 30 / unit]


@pytest.mark.parametrize(
    "text",
    [
        "Strike,6M,1Y\n180,25%,24%\n220,19%,20%\n",
        ";6 months;1 year;Remarks\n90%;25;24;wide\n110%;19;20;\n",
        "Tenor,180,220\n6M,0.25,0.19\n12M,0.24,0.2\n",
        "K \\ T,0.5,1\n180,.25,.24\n220,.19,.2\n",
        "Maturity/Strike,180,220\n0.5,25,19\n1,24,20\n",
        "Strike/Months,6,12\n180,25,24\n220,19,20\n",
        "Strike/DTE,182.5,365\n180,25,24\n220,19,20\n",
        "Moneyness 6m 1y\n0.9 25 24\n1.1 19 20\n",
    ],
)
def test_grids(text):
    quotes = read(text, spot=200, rate=0.05).quotes
    expected = [[0.5, 180, 0.25], [0.5, 220, 0.19], [1, 180, 0.24], [1, 220, 0.2]]
    np.testing.assert_allclose(quotes[["maturity", "strike", "implied_vol"]], expected)
    np.testing.assert_allclose(quotes.forward, 200 * np.exp(0.05 * quotes.maturity))


def test_a_grid_with_dates_forwards_and_gaps():
    text = (
        "Vols as of 13 March 2024\n,2024-06-21,2024-12-20\nForward,201,204\n180,25%,\n220,19%,20%\n"
    )
    quotes = read(text, rate=0.05).quotes
    assert quotes.maturity.tolist() == [100 / 365, 100 / 365, 282 / 365]
    assert quotes.forward.tolist() == [201, 201, 204]


def test_a_pivoted_dataframe_is_a_grid():
    frame = pd.DataFrame({"6M": [0.25, 0.19], "1Y": [0.24, 0.2]}, index=[180, 220])
    for grid in frame, frame.T:
        assert read_chain(grid, spot=200).quotes.implied_vol.tolist() == [0.25, 0.19, 0.24, 0.2]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Strike,6M,1Y\n180,25%,24%\n", {}, "no spot.*--spot"),
        ("Strike,6M,1Y\n90,25%,24%\n110,19%,20%\n", {"spot": 4000}, "strikes from 90 to 110"),
        ("Strike,6M,1Y\n90,25%,24%\n110,19%,2", {"spot": 100}, "row 3.*lacks the percent sign"),
        ("Strike,6M,1Y\n80,21.5,23\n120,0.4,1.9\n", {"spot": 100}, "grid of prices"),
        ("Delta,6M,1Y\n25,21,23\n75,20,19\n", {"spot": 100}, "grid by delta"),
        ("Date,Open,Close\n2024-01-02,1,2\n", {}, "looks like a price history"),
        ("strike,bid,ask\n", {}, "a header but no quotes"),
        ("strike,kind,bid,ask\n100,call,1,2\n", {}, "no expiry.*--column expiry=NAME"),
        ("t,strike,kind,bid,ask\n1,100,call,0,0\n", {}, "no bid above zero"),
        ("t,strike,kind,price\n1,100,call,5\n1,100,both,5\n", {}, "row 3.*call or put"),
        (
            "symbol,iv\nSPX240621C04000000,0.2\nSPX240621C04100000,0.2\nSPX,0.2\n",
            {},
            "row 4: 'symbol' is 'SPX', which is not an option symbol",
        ),
        ("t,strike,price\n1,100,5\n1,100,6\n", {}, "which prices are calls"),
    ],
)
def test_what_cannot_be_read_says_why(text, options, message):
    with pytest.raises(ValueError, match=f"quotes.dat.*{message}"):
        read(text, **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("spot", -1), ("spot", np.nan), ("spot", "high"), ("rate", 3.6), ("date", "soon")],
        *[("date", "01/02/2024"), ("exercise", "bermudan"), ("decimal", ";"), ("columns", "K")],
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} is .*, but must be"):
        read(sample("long_form")[0], **{name: value})


def test_one_sheet_of_several_is_picked(tmp_path):
    frame = pd.read_csv(io.StringIO(sample("long_form")[0]))
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="Cover")
        frame.to_excel(book, sheet_name="All")
        frame[:5].to_excel(book, sheet_name="Few")
    with pytest.raises(ValueError, match=r"sheets 'All', 'Few'.*--sheet"):
        read_chain(tmp_path / "book.xlsx")
    assert len(read_chain(tmp_path / "book.xlsx", sheet="few")) == 5


def test_one_underlying_of_several_is_picked():
    frame = samples.yahoo_frame(market())
    other = frame.assign(
        contractSymbol=frame.contractSymbol.str.replace("SPXW?", "NDX", regex=True)
    )
    with pytest.raises(ValueError, match=r"'NDX', 'SPX'.*--underlying"):
        read_chain(pd.concat([frame, other]))
    assert_recovers(read_chain(pd.concat([frame, other]), underlying="^spx"), market())


def test_several_dates_and_files(tmp_path):
    days = [DAY + dt.timedelta(days=count) for count in range(3)]
    frames = [samples.optionmetrics_frame(market(day=day)) for day in days]
    frames[1] = frames[1].assign(best_bid="unknown")
    path = tmp_path / "days.csv"
    pd.concat(frames[::-1]).to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"3 dates \(2024-03-13, 2024-03-14, 2024-03-15\).*--date"):
        read_chain(path)
    with pytest.raises(ValueError, match=r"date is 2024-03-20, but days\.csv holds 3 dates"):
        read_chain(path, date="2024-03-20")
    assert_recovers(read_chain(path, date="15 March 2024"), market(day=days[2]))

    earlier = dt.date(2024, 3, 8)
    (tmp_path / "one.csv").write_text(
        samples.cboe_2020(market(day=earlier), "Mar 10 2024 @ 9:00 ET")
    )
    pending = read_chains([tmp_path / "missing.csv", path, tmp_path / "one.csv"])
    assert [entry.date for entry in pending] == [earlier, *days, None]
    for entry in pending[0], pending[1], pending[3]:
        assert_recovers(entry.read(), market(day=entry.date))
    with pytest.raises(ValueError, match=r"days\.csv, row 74: 'best_bid' is 'unknown'"):
        pending[2].read()
    with pytest.raises(ValueError, match="no such file"):
        pending[4].read()


def test_a_chain_describes_itself_and_escapes_its_text(tmp_path):
    path = tmp_path / "a&b.csv"
    path.write_text(sample("cboe_2022")[0])
    chain = read_chain(path)
    assert "36 quotes at 4 expiries from a&b.csv on 2024-03-13, spot 4012.5" in repr(chain)
    assert "Dropped: 36 in the money." in repr(chain)
    assert "a&amp;b.csv" in chain._repr_html_()
