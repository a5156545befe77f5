"""Books from files and DataFrames. Nothing here is priced."""

import datetime
import io
import json

import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.book.trades import CONTRACTS, DECLARED, TERMS, contract_of, trades_of
from rsjax.contracts import Contract

RUNNING = """\
id,contract,kind,strike,maturity,barrier,knock,dates,lower,upper,rebate,hit,past,extreme,qty
a,Double Barrier,call,100,1,,KO,,80,120,1.5,no,,,10
b,touch,,,6M,,out,126,80,,0,,,,20
c,barrier,put,100,1,80,down and in,,,,,yes,,,-5
d,asian,call,100,0.5,,,3M 6M,,,0,no,96 104.5,,1
e,lookback,put,,1,,,,,,,,,112,2
"""
EXPECTED = [
    rs.DoubleBarrier(100, 1, "call", 80, 120, "out", rebate=1.5),
    rs.Touch(0.5, lower=80, knock="out", dates=126),
    rs.Barrier(100, 1, "put", 80, "down-and-in", hit=True),
    rs.Asian(100, 0.5, dates=[0.25, 0.5], past=[96, 104.5]),
    rs.Lookback(None, 1, "put", extreme=112),
]


@pytest.fixture
def read(tmp_path):
    def run(text, **options):
        (path := tmp_path / "book.csv").write_text(text)
        return rs.read_book(path, **options)

    return run


def contracts(book):
    return [repr(contract_of([trade], single=TERMS)) for trade in book.trades]


def test_running_trades_have_the_terms_of_their_cells(read):
    book = read(RUNNING)
    assert contracts(book) == list(map(repr, EXPECTED))
    assert book.table()[["id", "quantity"]].T.values.tolist() == [
        list("abcde"),
        [10, 20, -5, 1, 2],
    ]


def test_every_source_gives_the_same_book(read, tmp_path):
    book, frame = read(RUNNING), pd.read_csv(io.StringIO(RUNNING))
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    records = json.loads(book.table().to_json(orient="records"))
    assert records[3]["past"] == [96, 104.5]
    (tmp_path / "book.json").write_text(json.dumps(records))
    for source in (frame, book.table(), tmp_path / "book.xlsx", tmp_path / "book.json"):
        again = rs.read_book(source)
        assert (again.trades, again.quantities) == (book.trades, book.quantities)


def test_every_contract_without_a_function_can_be_a_row():
    public = (getattr(rs, name) for name in rs.__all__ if name[0].isupper())
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Contract)}
    assert kinds - {rs.PathPayoff, rs.CashFlows} == set(CONTRACTS.values())
    special = {"maturity": 2.0, "bond_maturity": 3.0, "lower": 0.5, "coupon": 0.02, "dates": 4}
    by_form = {"list": (1.0, 2.0), "flag": True}
    for name, kind in CONTRACTS.items():
        terms = {
            term: x.choices[-1] if x.choices else special.get(term, by_form.get(x.form, 1.0))
            for term, x in DECLARED[name].items()
        }
        book = rs.read_book(pd.DataFrame([{"contract": name, **terms}]))
        assert contracts(book) == [repr(kind(**terms))]
        assert trades_of(kind(**terms)) == list(book.trades)


def test_calendar_dates_count_from_today(read):
    text = "contract,kind,strike,expiry,dates,start\n"
    text += "bermudan,P,100,2026-01-01,2025-03-15 2026-01-01,\nforward-start,C,1,2Y,,2025-03-15"
    book = read(text, date="2025-01-01")
    assert book.trades[0].terms["dates"] == (0.2, 1.0)
    assert book.trades[1].terms["start"] == 0.2
    assert book.date == datetime.date(2025, 1, 1)
    with pytest.raises(
        ValueError, match="row 3: it needs the close of 2025-03-15, which is before"
    ):
        read(text, date="2025-06-01")


def test_a_chain_gives_dates_its_time_of_day(read):
    """At 10:00, with a morning and an afternoon settlement on one day, and a morning's alone."""
    days = np.array([7 - 1 / 48, 7.25, 14 - 1 / 48])
    expiry = ["2025-01-08", "2025-01-08", "2025-01-15"]
    quotes = pd.DataFrame({"expiry": expiry, "maturity": days / 365})
    chain = rs.Chain(quotes, 100.0, datetime.date(2025, 1, 1))
    rows = "".join(f"P,100,2025-01-{day:02}\n" for day in (1, 8, 15, 20))
    book = read("kind,strike,expiry\n" + rows, date=chain)
    np.testing.assert_allclose(book.table()["maturity"] * 365, [0.25, 7.25, days[2], 19.25])


@pytest.mark.parametrize(
    ("cell", "separator", "fixings"),
    [
        ("96, 104", ",", (96, 104)),
        ("96,104,98", ",", (96, 104, 98)),
        ("96.5,104", ",", (96.5, 104)),
        ("4,100.5 4,200.5", ",", (4100.5, 4200.5)),
        ("96,5 104", ";", (96.5, 104)),
        ("96,5", ";", (96.5,)),
        ("96,98", ",", None),
        ("96,104", ";", None),
    ],
)
def test_a_list_of_fixings_is_read_or_called_ambiguous(read, cell, separator, fixings):
    text = "contract|kind|strike|maturity|dates|past\nasian|C|100|1|4|".replace("|", separator)
    if fixings is None:
        with pytest.raises(ValueError, match="one number or two"):
            read(f'{text}"{cell}"')
    else:
        assert read(f'{text}"{cell}"').trades[0].terms["past"] == fixings


def test_a_term_that_no_contract_in_the_book_has_is_a_label(read):
    book = read("kind,strike,maturity,coupon,hit\nC,100,1,5%,maybe")
    assert book.table()[["coupon", "hit"]].values.tolist() == [["5%", "maybe"]]
    assert "copied, not used in pricing: 'coupon', 'hit'" in book.notes[0]


def test_every_bad_row_is_listed_with_its_cause(read):
    rows = {
        "european,call,100,1,,,,1": None,
        "european,call,ninety,1,,,,1": "'strike' is 'ninety', which is not a number",
        "european,call,-5,1,,,,1": "strike must be at least 0, got -5",
        "european,put,95,1,,,,1": None,
        "european,put,-6,1,,,,1": "strike must be at least 0, got -6",
        "swaption,put,95,1,,,,1": "contract must be one of european,",
        "european,put,hundred,1,,,,1": "'strike' is 'hundred'",
        "european,put,95,#REF!,,,,1": "the maturity is '#REF!'",
        "european,put,95,1,80,,,1": "the lower does not apply to european",
        "double-barrier,put,95,1,120,80,out,1": "lower must be below upper, got 120 with upper 80",
        "double-barrier,put,95,1,80,120,up-and-out,1": "knock must be one of out, in",
        "european,put,96,1,,,,": "the quantity is missing",
    }
    with pytest.raises(ValueError) as refusal:
        read("\n".join(["contract,kind,strike,maturity,lower,upper,knock,qty", *rows]))
    heading, *lines = str(refusal.value).splitlines()
    expected = [f"  book.csv, row {n}: {x}" for n, x in enumerate(rows.values(), 2) if x]
    assert heading == "book.csv has 10 bad rows:"
    assert [x[: len(start)] for x, start in zip(lines, expected, strict=True)] == expected


def test_many_rows_with_one_cause_share_a_line(read):
    with pytest.raises(ValueError, match=r"rows 2-7, 9-14: european needs the kind, call or put$"):
        read("kind,strike,maturity,qty\n" + ",1,1,1\n" * 6 + "C,1,1,1\n" + ",1,1,1\n" * 6)


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("Qty,L/S", "5,S", "5,L"),
        ("Qty,L/S", "-5,S", "5,L"),
        ("Qty,Side", "5,Sold", "5,Bought"),
        ("Qty,Action", "5,Sell to Open", "5,Buy to Close"),
        ("Net Qty,Mult", "-1,5", "1,5"),
        ("Qty,Pos", "-5,1", "5,2"),
    ],
)
def test_a_brokers_words_for_a_position(read, header, first, second):
    book = read(f"Type,Strike,Tenor,{header}\nC,95,1Y,{first}\nC,95,1Y,{second}\n")
    assert book.quantities == (-5, 5)


@pytest.mark.parametrize(
    ("header", "first", "second"), [("Exercise Type", "E", "A"), ("What", "Vanilla", "American")]
)
def test_a_brokers_words_for_a_contract(read, header, first, second):
    book = read(f"Type,Strike,Tenor,{header}\nC,95,1Y,{first}\nC,95,1Y,{second}\n")
    assert [trade.contract for trade in book.trades] == ["european", "american"]


def test_a_quantity_that_its_comma_splits_is_refused(read):
    with pytest.raises(ValueError, match="row 3: it has more cells than the header"):
        read("Type,Strike,Tenor,Qty\nC,95,1Y,5\nC,95,1Y,1,000\n")


def test_what_was_probably_meant_otherwise_is_noted(read):
    notes = " ".join(read("Ticker,Type,Strike,Maturity,Qty\nSPX,C,95%,1,1\nSPY,C,95,90,1\n").notes)
    assert all(words in notes for words in ("read as 0.95", "in years", "several underlyings"))
