"""Several dates in one file, where no column of a plain table has them."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest

from rsjax import read_chain, read_chains
from tests.market.shapes import xlsx

DAYS = [
    (dt.date(2024, 3, 13), 100, 20),
    (dt.date(2024, 3, 12), 200, 30),
    (dt.date(2024, 3, 4), 50, 40),
]
GRID = "{low},{vol}%,{more}%\n{high},{vol}%,{more}%\n"
TENORS = "6M,{vol}%,{vol}%\n1Y,{more}%,{more}%\n"
TITLED = "Date:,{day}\nSpot:,{spot}\nStrike,6M,1Y\n" + GRID
STACKS = {
    "titles": ("", TITLED + "\n"),
    "no gaps": ("", TITLED),
    "a common title": ("SPX options\nRate: 0%\n\n", TITLED.replace("\nStrike", "\n\nStrike")),
    "bare dates": ("", "{day:%d/%m/%Y}\nSpot {spot}\n,6M,1Y\n" + GRID + "\n"),
    "dates in the corners": ("", "{day},6M,1Y\n" + GRID + "Forward,{spot},{spot}\n"),
    "footers": ("", "As of {day}\nStrike,6M,1Y\n" + GRID + "Spot,{spot}\n\n"),
    "tenors down": ("", "Date: {day}\nSpot: {spot}\nTenor,{low},{high}\n" + TENORS),
    "strikes twice": (
        "",
        "Date,{day}\nSpot,{spot},Strike,{low},{high},Forward\nTenor,,Strike/Spot,0.9,1.1,\n"
        "6M,,0.5,{vol}%,{vol}%,{spot}\n1Y,,1,{more}%,{more}%,{spot}\n",
    ),
    "a column of dates": (
        "Date,Spot,Tenor,90%,110%\n",
        "{day},{spot},6M,{vol}%,{vol}%\n{day},{spot},1Y,{more}%,{more}%\n",
    ),
    "a column of dates in German": (
        "Tag,Spot,Tenor,90%,110%\n",
        "{day},{spot},6M,{vol}%,{vol}%\n{day},{spot},1Y,{more}%,{more}%\n",
    ),
    "one header for all": (
        "Tenor,Strike,IV\n",
        "Date: {day}\nSpot: {spot}\n"
        "6M,{low},{vol}\n6M,{high},{vol}\n1Y,{low},{more}\n1Y,{high},{more}\n",
    ),
    "plain tables": (
        "",
        "Date: {day}\nSpot: {spot}\nTenor,Strike,IV\n"
        "6M,{low},{vol}\n6M,{high},{vol}\n1Y,{low},{more}\n1Y,{high},{more}\n\n",
    ),
}


def filled(template):
    return [
        template.format(
            day=day, spot=spot, vol=vol, more=vol + 1, low=9 * spot // 10, high=11 * spot // 10
        )
        for day, spot, vol in DAYS
    ]


def assert_has_the_days(path):
    entries = read_chains(path)
    for entry, (day, spot, vol) in zip(entries, sorted(DAYS), strict=True):
        chain = entry.read()
        assert (entry.date, chain.date, chain.spot) == (day, day, spot)
        np.testing.assert_allclose(chain.quotes.strike, spot * np.array([0.9, 1.1, 0.9, 1.1]))
        np.testing.assert_allclose(100 * chain.quotes.implied_vol, [vol, vol, vol + 1, vol + 1])
        assert chain.quotes.maturity.tolist() == [0.5, 0.5, 1, 1]
    assert read_chain(path, date="2024-03-12").spot == 200
    with pytest.raises(ValueError, match="holds 3 dates"):
        read_chain(path)


@pytest.mark.parametrize("name", STACKS)
def test_each_date_has_its_own_table(tmp_path, name):
    top, template = STACKS[name]
    (tmp_path / "days.csv").write_text(top + "".join(filled(template)))
    assert_has_the_days(tmp_path / "days.csv")


def test_as_retyped_or_read_by_pandas(tmp_path):
    text = "".join(filled(TITLED)).replace("Strike,6M", "STRIKE,6m", 1)
    (tmp_path / "days.csv").write_text(text.replace("2024-03-12", "45363"))
    assert_has_the_days(tmp_path / "days.csv")
    frame = pd.read_csv(io.StringIO(text.replace("2024-03-13", "2024-03-13,")))
    assert_has_the_days(frame)


def test_a_sheet_for_each_date(tmp_path):
    grids = filled("Spot:,{spot}\nStrike,6M,1Y\n" + GRID)
    (tmp_path / "days.xlsx").write_bytes(xlsx(dict(zip(filled("{day}"), grids, strict=True))))
    assert_has_the_days(tmp_path / "days.xlsx")


def test_a_table_without_a_date_is_refused(tmp_path):
    (tmp_path / "days.csv").write_text("".join(filled(TITLED)).replace("Date:,2024-03-12\n", ""))
    with pytest.raises(ValueError, match="row 7: this table has no date"):
        read_chain(tmp_path / "days.csv", date="2024-03-13")
