"""`rsjax quotes`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from rsjax.cli.arguments import with_options
from rsjax.cli.reading_options import CHAIN
from rsjax.cli.terminal import print_chain
from rsjax.tables.csv_text import to_csv


@with_options(reading=CHAIN)
def quotes(
    file: Annotated[Path, typer.Argument(help="An option chain: CSV, Excel, Parquet or JSON.")],
    reading: dict[str, Any],
) -> None:
    """Print, as CSV, the quotes that a calibration would use, and how the file was read."""
    from rsjax.market.read import read_chain

    chain = read_chain(file, **reading)
    print_chain(chain)
    sys.stdout.write(to_csv(chain.quotes))
