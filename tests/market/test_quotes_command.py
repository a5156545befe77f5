import io

import pandas as pd
from typer.testing import CliRunner

from rsjax import read_chain
from rsjax.cli import app
from tests.market.samples import sample


def run(*arguments):
    return CliRunner().invoke(app, ["quotes", *map(str, arguments)])


def test_quotes_go_to_standard_output_and_read_back(tmp_path):
    (tmp_path / "in.csv").write_text(sample("cboe_2022")[0])
    first = run(tmp_path / "in.csv")
    assert first.exit_code == 0
    assert "Dropped: 36 in the money." in first.stderr
    printed = pd.read_csv(io.StringIO(first.stdout))
    pd.testing.assert_frame_equal(
        printed, read_chain(tmp_path / "in.csv").quotes, check_dtype=False
    )
    (tmp_path / "out.csv").write_text(first.stdout)
    assert run(tmp_path / "out.csv").stdout == first.stdout


def test_every_ambiguity_has_its_flag(tmp_path):
    (tmp_path / "in.csv").write_text("Bis;行权价;IV\n01/06/2024;4.000;20\n")
    flags = "--spot 4000 --rate 0 --date 2024-05-02 --column expiry=Bis --column strike=行权价"
    result = run(tmp_path / "in.csv", *flags.split(), "--decimal", ",", "--day-first")
    row = pd.read_csv(io.StringIO(result.stdout)).iloc[0]
    assert (row.expiry, row.strike, row.implied_vol) == ("2024-06-01", 4000, 0.2)


def test_the_expiry_and_cash_dividends_are_flags_and_decisions_are_listed(tmp_path):
    (tmp_path / "in.csv").write_text("Options on 2024-01-02, last 100\nStrike,IV\n100,20\n")
    flags = "--rate 0 --expiry 2024-12-20 --cash-dividend 2024-05-10=1.5 --cash-dividend 0.8=1"
    result = run(tmp_path / "in.csv", *flags.split())
    assert pd.read_csv(io.StringIO(result.stdout)).forward[0] == 97.5
    for decision in "Columns: strike 'Strike'", "dated by '2024-01-02'", "The spot, 100, comes":
        assert decision in result.stderr
    assert "must be WHEN=AMOUNT" in str(
        run(tmp_path / "in.csv", "--cash-dividend", "1.5").exception
    )
