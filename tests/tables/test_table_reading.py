import datetime as dt
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from rsjax import read_book
from rsjax.tables import files
from rsjax.tables.dates import month_of
from rsjax.tables.files import read_sheets


@pytest.fixture
def table(tmp_path):
    def read(content, header=0, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sheets(path)[0].table_at(header, **options)

    return read


def column(*cells):
    return "a\tb\n" + "".join(f"{cell}\tx\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1.234,5", "1.234", "1,234"], [1234.5, 1234, 1.234]),
        (["1.234", "0.123"], [1.234, 0.123]),
        (["1\u00a0234,5", "1'234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["250-", "1,500.5-"], [-250, -1500.5]),
        (["66.25%", "7 %"], [0.6625, 0.07]),
        (
            ["$3.20", "3.2 EUR", "(0.4)", "\u22121e-3", "+.5", '="7"'],
            [3.2, 3.2, -0.4, -1e-3, 0.5, 7],
        ),
        (["", "null", "-", "#N/A", "2"], [np.nan] * 4 + [2]),
    ],
)
def test_numbers(table, cells, values):
    np.testing.assert_array_equal(table(column(*cells)).numbers(0), values)


def test_a_decimal_mark_in_doubt_is_refused_unless_something_settles_it(table):
    with pytest.raises(ValueError, match=r"row 2: 'a' is '1.234'.*1.234 or 1234.*--decimal"):
        table("a;b\n1.234;5\n").numbers(0)
    assert table("a;b\n1.234;5\n", decimal=",").numbers(0) == [1234]
    assert table("a;b\n1.234;5,5\n").numbers(0) == [1234]
    assert table("a,b\n1.234,5\n").numbers(0) == [1.234]
    with pytest.raises(ValueError, match="not a number with the decimal mark ','"):
        table("a;b\n1.5;5\n", decimal=",").numbers(0)


@pytest.mark.parametrize("cell", ["abc", "1.2.3", "1,23,4", "inf", "1e999", "5x10"])
def test_a_bad_number_names_its_row(table, cell):
    with pytest.raises(ValueError, match=f"table.csv, row 5: 'a' is '{cell}', which is not a num"):
        table("Title\n\n" + column(1, cell), header=2).numbers(0)


def test_numbers_survive_any_local_format(table):
    values = np.round(10 ** np.random.default_rng(0).uniform(-2, 7, 200), 2)
    for group, mark in [",.", ".,", " ,", "'."]:
        cells = [f"{v:,.2f}".translate(str.maketrans(",.", group + mark)) for v in values]
        np.testing.assert_array_equal(table(column(*cells)).numbers(0), values)


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-15", "2024/3/15", "20240315", "20240315.0", "3/15/24", "15/03/2024"),
        *("15.03.2024", "15-Mar-24", "15MAR2024", "Fri Mar 15 2024", "March 15th, 2024"),
        *("15. März 2024", "15 de marzo de 2024", "2024年3月15日", "15 марта 2024", "45366"),
        *("1710460800", "1710460800000", "2024-03-15 00:00:00-04:00"),
    ],
)
def test_dates(table, text):
    assert table(column(text)).dates(0)[0] == np.datetime64("2024-03-15")


@pytest.mark.parametrize(
    "names",
    [
        "January February March April May June July August Sept October November December",
        "Jänner Feb Mrz Apr Mai Juni Juli Aug Sep Okt Nov Dez",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "ene feb mar abr mayo jun jul ago setiembre oct nov dic",
        "gen feb mar apr mag giu lug ago set ott nov dic",
        "jan fev março abr maio jun jul ago set out nov dez",
        "jan feb mrt apr mei jun jul aug sep okt nov dec",
        "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
        "янв фев мар апр май июн июл авг сен окт ноя дек",
    ],
)
def test_the_names_of_months(table, names):
    days = table(column(*(f"15 {name} 2024" for name in names.split()))).dates(0)
    assert [day.astype(dt.datetime).month for day in days] == list(range(1, 13))


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-15T19:30:00Z", "2024-03-15 20:30:00+01:00", "2024-03-1515:30"),
        *("Mar 15 2024 @ 15:30 ET", "March 15, 2024 at 12:30 PM PDT", "1710531000"),
        *("15. März 2024 um 20:30 MEZ", "2024年3月16日 GMT+8 03:30", "3/15/2024 3:30 PM"),
    ],
)
def test_times_in_new_york(table, text):
    time = table(column(text)).dates(0, "America/New_York")[0]
    assert time == np.datetime64("2024-03-15T15:30")


@pytest.mark.parametrize(
    ("cells", "options", "month"),
    [
        (["01/02/2024", "13/02/2024"], {}, 2),
        (["01/02/2024", "02/13/2024"], {}, 1),
        (["01/02/2024"], {"day_first": True}, 2),
        (["01/02/2024"], {"day_first": False}, 1),
        (["01.02.2024"], {}, 2),
        (["01.02.2024", "01.31.2024"], {}, 1),
    ],
)
def test_the_order_of_day_and_month(table, cells, options, month):
    assert table(column(*cells), **options).dates(0)[0].astype(dt.datetime).month == month


@pytest.mark.parametrize("cells", [["01/02/2024"], ["01/02/2024", "13/02/2024", "02/13/2024"]])
def test_an_order_in_doubt_is_refused(table, cells):
    with pytest.raises(ValueError, match=r"row 2.*2024-01-02 or 2024-02-01.*--day-first"):
        table(column(*cells)).dates(0)


def test_an_unknown_zone_is_named(table):
    with pytest.raises(ValueError, match=r"row 2.*write XQT as an offset"):
        table(column("2024-03-15 15:30 XQT")).dates(0)


def test_rows_that_are_not_data_are_left_out(table):
    text = "Prices\n\na,b,c,d\n1,2,3,4\n,,,\na,b,c,d\ncall,2,,\nTotal,4,3,4\nSource: a desk, 2024\n"
    found = table(text, header=2)
    assert found.rows.tolist() == [4, 7]
    assert found.title[0][0] == "Prices"


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.csv", data)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_archives_are_read_up_to_the_limit(table, pack, monkeypatch):
    data = b"a,b\n" + b"1,2\n" * 500
    assert len(table(pack(data))) == 500
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="more than the limit"):
        table(pack(data))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MB"):
        read_sheets(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"%PDF-1.7", "a PDF document"),
        (b"<!DOCTYPE html><html>", "web page"),
        (bytes(range(256)), "is not text"),
        (b"a,b,c\n1,2,3\n4,5,6\n7,8", "row 4: the file is cut short"),
        (b'a,b\n1,2\n3,"4\n5,6\n', "quotation mark"),
        (b'{"result": [{"a": 1}, {"a"', "cut short or is not valid JSON"),
        (b'{"error": "not found"}', "no list of records"),
        (b"\xd0\xcf\x11\xe0 and no more", "damaged workbook"),
        (b"PAR1 and no more", "Parquet"),
        (zipped(b"a,b\n1,2\n")[:40], "cut-short workbook or archive"),
        (gzip.compress(b"a,b\n1,2\n")[:15], "cut-short workbook or archive"),
        (b"a" + b",1" * 3000, "limits are 2,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_wrong_kind_of_file(table, content, cause):
    with pytest.raises(ValueError, match=f"table.csv.*{cause}"):
        table(content)


def test_the_sheets_of_a_workbook(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        pd.DataFrame().to_excel(writer, sheet_name="Blank")
        cells = pd.DataFrame({"a": [1, None, "#REF!", 2.5], "b": dt.date(2024, 3, 15)})
        cells.to_excel(writer, sheet_name="Data", index=False, startrow=2)
    (sheet,) = read_sheets(path)
    found = sheet.table_at(2)
    assert (sheet.name, found.rows.tolist()) == ("book.xlsx, sheet 'Data'", [4, 5, 6, 7])
    np.testing.assert_array_equal(found.numbers(0), [1, np.nan, np.nan, 2.5])
    assert found.text(0)[1] == "" and found.text(0)[2].startswith("#")
    assert set(found.dates(1)) == {np.datetime64("2024-03-15", "s")}
    for name, cause in ("blank", "is empty"), ("Other", "has only 'Blank', 'Data'"):
        with pytest.raises(ValueError, match=cause):
            read_sheets(path, sheet=name)


@pytest.mark.parametrize("text", ["2024-03", "202403", "2024M3", "03/2024", "Mar 2024", "MAR24"])
def test_a_month_alone(text):
    assert month_of(text) == dt.date(2024, 3, 1)
    assert month_of("2024-13") is month_of("240315") is None


def test_what_is_not_a_file(tmp_path):
    for source, cause in [
        (tmp_path / "no", "no such file"),
        (tmp_path, "cannot be"),
        (3, "a path"),
    ]:
        with pytest.raises(ValueError, match=cause):
            read_sheets(source)


def test_a_short_year_in_front_is_not_taken_for_the_day():
    def days(*texts):
        table = pd.DataFrame({"kind": "C", "strike": 100, "expiry": texts})
        return (365 * read_book(table, date="2010-01-01").table()["maturity"]).round().tolist()

    with pytest.raises(ValueError, match="may have the year first"):
        days("24/03/15", "24/04/19", "24/06/21", "24/09/20")
    assert days("17/12/10", "16/12/11", "21/12/12") == [350, 714, 1085]
