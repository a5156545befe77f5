"""A file gives back the text that was saved in it."""

import numpy as np
import pytest

from rsjax.tables.text import decode

WIDE = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")


def rows(count):
    return "".join(f"2024-06-21,{80 + i},call,{i * 0.37:.2f}\n" for i in range(count))


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", *WIDE])
def test_unicode(encoding, mark):
    for header in "expiry,strike", "Börse €", "満期日,権利行使価格", "Страйк":
        for count in 1, 300:
            text = f"{header}\n{rows(count)}"
            assert decode((mark + text).encode(encoding)) == text
            assert decode((mark + text).encode(encoding), [header]) == text


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
@pytest.mark.parametrize(
    "cell", ["Börse", "Échéance", "août", "Año", "£4.50", "Nestlé £4", "4,50\xa0€", "4\xa0468,17"]
)
def test_one_western_cell_among_numbers(cell, encoding):
    for text in f"{cell}\n{rows(1)}", f"{cell}\n{rows(300)}", f"{rows(20_000)}{cell}\n":
        assert decode(text.encode(encoding)) == text


def test_any_sprinkling_of_western_letters():
    rng, letters = np.random.default_rng(0), list("àâäçéèêëíñóöøùüßÄÉÖÜ£¥€°\xa0")
    for _ in range(200):
        cells = rows(rng.integers(1, 30)).split(",")
        for at in rng.integers(len(cells), size=rng.integers(1, 5)):
            cells[at] = f"{rng.choice(letters)}a{cells[at]}"
        assert decode(",".join(cells).encode("cp1252")) == ",".join(cells)


@pytest.mark.parametrize(
    ("page", "header", "name"),
    [
        ("cp932", "日付,始値,高値,安値,終値", "終値"),
        ("gbk", "日期,开盘,最高,最低,收盘", "收盘"),
        ("gbk", "代码,名称,数量,价格", "数量"),
        ("cp950", "日期,開盤價,收盤價", "收盤價"),
        ("cp949", "Symbol,수량", "수량"),
        ("cp874", "Symbol,จำนวน", "จำนวน"),
        ("cp1250", "Symbol,Ilość", "Ilość"),
        ("cp1251", "Symbol,Цена", "ЦЕНА"),
        ("cp1253", "Symbol,Τιμή", "Τιμή"),
        ("cp1254", "Symbol,Kapan\u0131ş", "Kapan\u0131ş"),
        ("cp1255", "Symbol,כמות", "כמות"),
        ("cp1256", "Symbol,الكمية", "الكمية"),
    ],
)
def test_a_name_shows_the_code_page(page, header, name):
    for count in 1, 40, 600:
        text = f"{header}\n{rows(count)}"
        assert decode(text.encode(page), [name]) == text


@pytest.mark.parametrize("page", ["cp932", "gbk", "cp949", "cp1251"])
def test_a_title_in_an_unnamed_code_page_leaves_the_rows_whole(page):
    title = {"cp932": "取引日、満期日", "gbk": "期权行情", "cp949": "옵션 시세"}.get(
        page, "Опционы"
    )
    assert decode(f"{title}\n{rows(5)}".encode(page)).endswith(f"\n{rows(5)}")


def test_line_ends_and_the_mark_of_dos():
    assert decode("a,é\r\n1,2\r3,4\r\r\n\x1a".encode("cp1252")) == "a,é\n1,2\n3,4\n"


def test_what_is_not_text():
    assert decode(np.random.default_rng(0).bytes(5000)) is None
