"""Headers in any language are mapped, and the refusal shows how."""

import ast
import io
import re
import unicodedata

import pandas as pd
import pytest

from rsjax import read_chain
from rsjax.market.history.read import read_history
from tests.market.samples import DAY, assert_recovers, read
from tests.market.shapes import ALL, DATED, SIDE_CELLS, rows, sides

ROLES = ("date", "expiry", "strike", "kind", "bid", "ask")
HEADERS = {
    "cp932": ("取引日,満期日,権利行使価格,種類,買気配,売気配", "コール", "プット"),
    "gbk": ("交易日,到期日,行权价,类型,买价1,卖价1", "认购", "认沽"),
    "cp949": ("거래일,만기일,행사가,구분,매수호가,매도호가", "콜", "풋"),
    "cp950": ("交易日,到期日,履約價,買賣權,買價,賣價", "買權", "賣權"),
    "cp1250": ("Data,Wygaśnięcie,Cena wykonania,Rodzaj,Kupno,Sprzedaż", "kupna", "sprzedaży"),
    "cp1251": ("Дата,Экспирация,Страйк,Тип,Спрос,Предложение", "колл", "пут"),
    "cp1252": ("Séance,Échéance,Prix d'exercice,Sens,Achat,Vente", "achat", "vente"),
    "cp1254": ("İşlem Günü,Vade,Kullan\u0131m,Tür,Al\u0131ş,Sat\u0131ş", "al\u0131m", "sat\u0131m"),
}


def text(page):
    header, call, put = HEADERS[page]
    options = ALL.assign(word=ALL.kind.map({"call": call, "put": put}))
    return f"{header}\n" + rows("{date},{expiry},{strike},{word},{bid},{ask}", options)


def proposed(table):
    with pytest.raises(ValueError, match="not an option chain") as refusal:
        read(table)
    return ast.literal_eval(re.search(r"columns=(\{.*\})", str(refusal.value))[1])


def names(page):
    return dict(zip(ROLES, HEADERS[page][0].split(","), strict=True))


@pytest.mark.parametrize("page", HEADERS)
def test_the_refusal_gives_a_mapping_that_reads_the_file(page):
    columns = proposed(text(page))
    assert columns == names(page)
    assert_recovers(read(text(page), columns=columns), ALL)


@pytest.mark.parametrize("page", HEADERS)
def test_names_match_in_a_legacy_code_page(page):
    assert_recovers(read(text(page).encode(page), columns=names(page)), ALL)


@pytest.mark.parametrize("page", ["cp949", "cp1252", "cp1254"])
def test_names_match_whatever_their_case_or_normal_form(page):
    columns = {role: name.upper() for role, name in names(page).items()}
    assert_recovers(read(unicodedata.normalize("NFD", text(page)), columns=columns), ALL)


def test_calls_beside_puts_under_the_same_names():
    table = "満期,買,売,行使,買,売\n" + sides("{expiry}," + SIDE_CELLS)
    columns = {"expiry": "満期", "bid": "買", "ask": "売", "strike": "行使"}
    assert_recovers(read(table, **DATED, columns=columns), ALL)
    assert_recovers(read_chain(pd.read_csv(io.StringIO(table)), **DATED, columns=columns), ALL)


def test_the_refusal_maps_calls_beside_puts():
    table = "満期,コール買,コール売,行使,プット買,プット売\n" + sides("{expiry}," + SIDE_CELLS)
    assert_recovers(read(table, **DATED, columns=proposed(table)), ALL)


def test_the_lines_of_a_grid_are_mapped():
    grid = f"日付:,{DAY}\n行使価格,6M,1Y\n90,25,24\n110,19,20\n先物,101,102\n"
    chain = read(grid, columns={"forward": "先物", "date": "日付"})
    assert chain.quotes.forward.tolist() == [101, 101, 102, 102] and chain.date == DAY


@pytest.mark.parametrize("encoding", ["utf-8", "gbk"])
def test_a_historys_column(tmp_path, encoding):
    days = pd.date_range("2024-01-01", periods=3)
    frame = pd.DataFrame({"日期": days, "开盘1": [1, 2, 3], "收盘1": [4, 5, 6]})
    frame.to_csv(tmp_path / "prices.csv", index=False, encoding=encoding)
    assert read_history(tmp_path / "prices.csv", column="收盘1").prices.tolist() == [5, 6]


@pytest.mark.parametrize("names", [("L'Oréal", "L'Ore\u0301al"), ("XEO", "\uff38\uff25\uff2f")])
def test_an_underlying_is_one_however_its_letters_are_coded(names):
    lines = (f"{names[k == 100]},1Y,{k},0.2,100\n" for k in (80, 90, 100, 110, 120))
    assert len(read("underlying,tenor,strike,iv,spot\n" + "".join(lines))) == 5
