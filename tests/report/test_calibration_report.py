import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.calibration import ModelComparison
from rsjax.report import page, wording
from rsjax.report.calibration import render_report
from tests.fits import made_up_fit


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            assert name != "href"
            assert not name.startswith("on")
            if name == "src":
                data = base64.b64decode(value.removeprefix("data:image/svg+xml;base64,"))
                self.pictures.append(list(ElementTree.fromstring(data).itertext()))

    def handle_data(self, data):
        self.text += data


def test_the_page_holds_everything_with_the_verdict_first():
    fit, rival = made_up_fit(), made_up_fit(name="heston", miss=0.0234)
    html = render_report(fit, ModelComparison({each.name: each for each in (fit, rival)}))
    assert re.findall("<h2>(.*?)</h2>", html)[:9] == [
        "A close fit", "Models compared", "Smiles", "Where the model misses", "Term structure",
        "Regimes", "Parameters", "Errors by expiry", "What was dropped, and why",
    ]  # fmt: skip
    report = Page(html)
    for words in (
        "misses the quotes by 0.10 volatility points",
        "100% of them between the bid and the ask",
        "2.34",
        "Volatility is 10.0%. It lasts 2 years on average",
        "spends 89% of its time",
        "to regime 1, the price falls by 10.0%. This is today's regime.",
        "lasts 3 months",
        "rises by 5.0%",
        "0.012",
        "at bound",
        "1,234",
    ):
        assert words in report.text
    assert len(report.pictures) == 3 + 5


def test_text_from_a_file_stays_text():
    text = r'"><script>a</script>$\x$ {{7*7}} 日経'
    report = Page(render_report(made_up_fit(expiries=2, text=text, warnings=(text,))))
    assert "script" not in report.tags
    assert f"fitted to {text}" in report.text
    assert any(f"{text} (0.25y)" in picture for picture in report.pictures)


@pytest.mark.parametrize(
    ("expiries", "strikes"), [(1, 1), (2, 1), pytest.param(1, 5, marks=pytest.mark.slow)]
)
def test_the_least_of_chains(expiries, strikes):
    fit = made_up_fit(expiries=expiries, strikes=strikes, model=rs.Model(rs.BlackScholes(0.2)))
    fit.quotes[["bid", "ask", "expiry"]] = np.nan, np.nan, ""
    text = Page(render_report(fit)).text
    assert "A close fit" in text
    assert not re.search(r"\b(nan|None|Regimes|inside the spread)\b", text)


def test_the_users_style_neither_changes_the_page_nor_is_changed():
    fit = made_up_fit(expiries=1)
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        styled = render_report(fit)
        assert matplotlib.rcParams["text.usetex"]
    assert styled == render_report(fit)


def test_many_expiries_are_folded_away():
    shown, folded = render_report(made_up_fit(expiries=13)).split("<details>")
    assert (shown.count("The smile at"), folded.count("The smile at")) == (12, 1)


@pytest.mark.parametrize(
    ("changes", "grade"),
    [
        ({}, "good"),
        ({"warnings": ("A doubt.",)}, "fair"),
        ({"miss": 0.01}, "fair"),
        ({"miss": 0.02}, "poor"),
        ({"converged": False}, "poor"),
    ],
)
def test_verdicts(changes, grade):
    assert wording.verdict(made_up_fit(**changes)).grade == grade


def test_three_regimes_of_which_one_is_never_left():
    rates = [[-4, 3, 1], [730, -730, 0], [0, 0, 0]]
    model = rs.Model(rs.BlackScholes([0.1, 0.2, 0.3]), generator=rates, regime=[0.3, 0.7, 0])
    first, second, third = wording.regime_stories(made_up_fit(model=model))
    assert "to regime 1 (75% of the time), the price holds; to regime 2 (25%" in first
    assert "lasts 12 hours" in second
    assert "probability 70%" in second
    assert third.endswith("never leaves.")


def test_a_name_that_is_not_unicode():
    assert b"caf?.csv" in page.table(pd.DataFrame(["caf\udce9.csv"], dtype=object)).encode()


def test_tables():
    frame = pd.DataFrame({"<b>": [1234.5678, np.nan, 1.234e-7], "n": [1000, 2, 3], "ok": True})
    cells = re.findall("<t[dh]>(.*?)</t[dh]>", page.table(frame))
    assert cells[:7] == ["&lt;b&gt;", "n", "ok", "1,235", "1,000", "yes", page.MISSING]
    assert "1.23e-07" in cells
