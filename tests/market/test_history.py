import datetime as dt

import numpy as np
import pandas as pd
import pytest

from rsjax.market.history.read import read_history

DATES = pd.bdate_range("2021-01-04", periods=40)
PRICES = (2000 * np.exp(np.random.default_rng(0).normal(0, 0.01, 40).cumsum())).round(2)
RETURNS = np.diff(np.log(PRICES))
SERIES = pd.Series(PRICES, DATES)


def text(header, row, order=1):
    """In `row`, d is the date, p the price and x a number that is not the price."""
    pairs = list(zip(DATES, PRICES, strict=True))[::order]
    return header + "".join(row.format(d=d, p=p, x=round(p + 7, 2)) + "\n" for d, p in pairs)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "prices.csv").write_text(content, encoding="utf-8")
        return read_history(tmp_path / "prices.csv", **options)

    return read


ISO = "{d:%Y-%m-%d}"
LAYOUTS = {
    "yahoo": text(
        "Date,Open,Close,Adj Close,Volume\n2021-01-01,null,null,null,null\n", ISO + ",{x},{x},{p},0"
    ),
    "yfinance": text("Price,Close,High,Volume\nTicker,A,A,A\nDate,,,\n", ISO + ",{p},{x},5"),
    "yfinance by ticker": text("Ticker,A,A\nPrice,Open,Close\nDate,,\n", ISO + ",{x},{p}"),
    "yfinance history": text("Date,Open,Close,Dividends\n", ISO + " 00:00:00+09:00,{x},{p},0"),
    "investing": text(
        '\ufeff"Date","Price","Open","Vol.","Change %"\n',
        '{d:%d/%m/%Y},"{p:,.2f}","{x:,.2f}",1.2M,0.1%',
        -1,
    ),
    "investing, German": text("Datum;Zuletzt;Hoch\n", "{d:%d.%m.%Y};{p};{x}", -1).replace(
        ";2", ";2'"
    ),
    "nasdaq": text("Date,Close/Last,Volume,Open\n", "{d:%m/%d/%Y},${p},5,${x}", -1),
    "stooq": text("Data,Otwarcie,Zamkniecie,Wolumen\n", ISO + ",{x},{p},5"),
    "stooq bulk": text(
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>\n", "A,D,{d:%Y%m%d},000000,{x},{p}"
    ),
    "fred": text("observation_date,SP500\n2021-01-01,.\n", ISO + ",{p}"),
    "quantmod": text("Index,A.Open,A.Close,A.Adjusted\n", ISO + ",{x},{x},{p}"),
    "title": text("My index\nDate:,2021-03-01\n\nDate,Index\n", '"{d:%b %d, %Y}",{p}'),
    "unknown names": text("When,Gold\n", ISO + ",{p}"),
    "no header": text("", ISO + ",{p}"),
    "empty adjusted close": text("Date,Adj Close,Close\n", ISO + ",,{p}"),
    "repeated row": text("Date,Close\n", ISO + ",{p}") + f"2021-01-04,{PRICES[0]}\n",
    "unnamed series": SERIES.to_csv(),
    "counter": SERIES.rename_axis("Date").rename("SPX").reset_index().to_csv(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_vendors_layouts(read, layout):
    history = read(LAYOUTS[layout])
    np.testing.assert_array_equal(history.returns, RETURNS)
    assert list(history.index) == list(DATES[1:]) and history.periods_per_year == 252


@pytest.mark.parametrize("header", ["", "Close\n", "Gold\n", "0\n"])
def test_a_bare_column(read, header):
    history = read(text(header, "{p}"))
    np.testing.assert_array_equal(history.returns, RETURNS)
    assert history.dates is None and "oldest first" in history.notes[-1]


def test_series_frames_and_arrays():
    frame = pd.concat(
        {("Close", "A"): SERIES, ("Close", "B"): SERIES + 1, ("Open", "A"): SERIES + 2}, axis=1
    )
    dated = [
        SERIES[::-1],
        SERIES.tz_localize("Asia/Tokyo"),
        SERIES.set_axis(DATES.strftime("%Y-%m-%d")),
        SERIES.set_axis(DATES.strftime("%Y%m%d").astype(int)),
        SERIES.set_axis(DATES.date),
        SERIES.to_period("D"),
        SERIES.to_frame("Gold"),
        frame.drop(columns=("Close", "B")),
    ]
    for history in [*map(read_history, dated), read_history(frame, column="A")]:
        np.testing.assert_array_equal(history.returns, RETURNS)
        assert list(history.index) == list(DATES[1:])
    for source in (
        PRICES,
        PRICES[:, None],
        [*PRICES, None],
        pd.Series(PRICES),
        pd.DataFrame(PRICES),
    ):
        np.testing.assert_array_equal(read_history(source).returns, RETURNS)
    with pytest.raises(ValueError, match=r"several columns .*'Close A', 'Close B'"):
        read_history(frame)


def test_a_workbook_with_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "fred.xlsx") as book:
        pd.DataFrame({"About": ["Daily closes", "Not adjusted"]}).to_excel(
            book, sheet_name="README"
        )
        SERIES.rename("SP500").rename_axis("observation_date").to_excel(book, sheet_name="Daily")
    np.testing.assert_array_equal(read_history(tmp_path / "fred.xlsx").returns, RETURNS)


@pytest.mark.parametrize(
    ("step", "form", "periods"),
    [("D", "%F", 365), ("W-FRI", "%F", 52), ("BME", "%F", 12), ("MS", "%Y-%m", 12),
     ("MS", "%b %Y", 12), ("QE", "%F", 4)],
)  # fmt: skip
def test_the_period_comes_from_the_dates(read, step, form, periods):
    dates = pd.date_range("2010-01-01", periods=40, freq=step).strftime(form)
    assert read(SERIES.set_axis(dates).to_csv()).periods_per_year == periods


def test_dates_bound_the_prices_inclusively():
    for start, end in [
        ("2021-01-05", "2021-01-29"),
        (dt.date(2021, 1, 5), "2021-01"),
        (DATES[1], "29/01/2021"),
    ]:
        np.testing.assert_array_equal(
            read_history(SERIES, start=start, end=end).returns, RETURNS[1:19]
        )


def test_returns_instead_of_prices(read):
    frame = pd.DataFrame({"Close": SERIES, "Return": SERIES.pct_change()}).rename_axis("Date")
    history = read(frame.to_csv(), returns="simple")
    np.testing.assert_allclose(history.returns, RETURNS, atol=1e-15)
    np.testing.assert_allclose(history.prices, PRICES[1:] / PRICES[0])
    assert list(history.index) == list(DATES[1:])


def test_what_looks_wrong_is_noted():
    split = SERIES.where(DATES < "2021-02", SERIES / 4)
    assert "split" in read_history(split).notes[-1]
    assert "Gaps" in read_history(SERIES.drop(DATES[5:20])).notes[-1]
    assert "percentages" in read_history(100 * RETURNS, returns="log").notes[-1]


CLEAN = text("Date,Close\n", ISO + ",{p}")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN + "2021-03-01,0\n", {}, "row 42: the price on 2021-03-01 is 0, but prices must be"),
        (
            CLEAN + "2021-01-05,7\n",
            {},
            "conflicting rows for the date 2021-01-05: .* row 3 .* row 42",
        ),
        (CLEAN + ",7\n", {}, "row 42: there is a value but no date"),
        (CLEAN + "2021-03-01,12x\n", {}, "row 42: 'Close' is '12x', which is not a number"),
        (CLEAN + "2021-02-30,7\n", {}, "row 42: .* is not a date"),
        ("Date,Close\n01/02/2021,5\n01/03/2021,6\n", {}, "could be 2021-01-02 or 2021-02-01"),
        (text("Date,Close\n", ISO + ",{p:,.2f}"), {}, "more fields than the header"),
        (text("Date,Volume\n", ISO + ",5"), {}, "no column of prices"),
        (text("Date,Open,Close\n", ISO + ",{x},{p} pts"), {}, "row 2: 'Close' .* not a number"),
        ("Date,Close\n", {}, "no rows"),
        (
            "Date,Close\n" + "".join(f"2021-01-04 1{h}:00,5\n" for h in range(5)),
            {},
            "several rows a day",
        ),
        (CLEAN, {"column": "Gold"}, "column is 'Gold', but prices.csv has only 'Close'"),
        (CLEAN, {"start": "2030"}, "it runs from 2021-01-04 to 2021-02-26"),
        (CLEAN, {"start": "01/02/2021"}, "could be 2021-01-02 or 2021-02-01"),
        (CLEAN, {"start": "2022", "end": "2021"}, "must not be after"),
        (CLEAN, {"returns": "log"}, "all positive"),
        (text("", "{p}"), {"end": "2021"}, "has no dates"),
        ("0.01\n-0.02\n0.005\n", {}, "if these are returns"),
    ],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def long_form(first, second, header="symbol"):
    days = pd.bdate_range("2024-01-01", periods=30)
    own = [
        pd.DataFrame({header: name, "date": days, "open": level + 0.5, "close": level})
        for name, level in ((first, 100 + np.arange(30)), (second, 50 + np.arange(30)))
    ]
    return pd.concat(own, ignore_index=True).sort_values("date", kind="stable")


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [("symbol", "AAA", "BRK B"), ("Wertpapier", "SAP", "Münchener Rück"), ("銘柄", 7203, 6758)],
)
def test_a_ticker_is_picked_from_a_long_form(header, first, second):
    frame = long_form(first, second, header)
    assert read_history(frame, column=first).prices.tolist() == list(range(101, 130))
    assert read_history(frame, column=str(second).lower()).prices.tolist() == list(range(51, 80))
    assert read_history(frame, column=f"{second} open").prices[0] == 51.5
    for column in None, "close", "CCC":
        with pytest.raises(ValueError, match=f"histories of '{first}', '{second}'.*--column"):
            read_history(frame, column=column)


def test_a_ticker_that_is_typed_in_several_ways_loses_no_rows():
    frame = long_form("AAA", "BBB")
    frame.loc[[3, 4, 5], "symbol"] = ["aaa", "AAA.", "\uff21AA"]
    assert read_history(frame, column="AAA").prices.tolist() == list(range(101, 130))


def test_a_ticker_may_change_its_name():
    frame = long_form("FB", "X").query("symbol == 'FB'").reset_index(drop=True)
    frame.loc[20:, "symbol"] = "META"
    history = read_history(frame)
    assert len(history.returns) == 29 and "'FB', then 'META'" in history.notes[0]
    assert len(read_history(frame, column="META").returns) == 9


def test_a_column_that_is_named_for_a_month_is_no_date(tmp_path):
    (path := tmp_path / "futures.csv").write_text(
        "Date,Dec24,Close\n2024-03-14,5,1\n2024-03-15,6,2\n"
    )
    assert read_history(path, column="Dec24").prices.tolist() == [6]
