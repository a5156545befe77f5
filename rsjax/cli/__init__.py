"""The `rsjax` command. A command's module imports pandas and matplotlib only when it runs."""

import gc
from collections.abc import Sequence
from typing import Annotated

import typer

from rsjax._core.version import __version__
from rsjax.cli import devices, failures
from rsjax.cli.arguments import Command
from rsjax.cli.calibrate import calibrate
from rsjax.cli.fit_returns import fit_returns
from rsjax.cli.next_day import backtest, explain
from rsjax.cli.price import price
from rsjax.cli.quotes import quotes
from rsjax.cli.risk import risk
from rsjax.execution.cache import enable_cache, keep_whole_programs

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command("price", cls=Command)(price)
app.command("calibrate", cls=Command)(calibrate)
app.command("risk", cls=Command)(risk)
app.command("explain", cls=Command)(explain)
app.command("backtest", cls=Command)(backtest)
app.command("quotes", cls=Command)(quotes)
app.command("fit-returns", cls=Command)(fit_returns)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rsjax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
    coordinator: devices.Coordinator = None,
    processes: devices.Processes = None,
    process_id: devices.ProcessId = None,
) -> None:
    """Option pricing and calibration for regime-switching markets."""
    command = context.invoked_subcommand
    context.with_resource(devices.cluster(coordinator, processes, process_id, command))


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command line and return its exit code."""
    command = typer.main.get_command(app)
    return failures.guarded(lambda: command.main(arguments, prog_name="rsjax"))


def main() -> int:
    """The program: `run`, with a cache of compiled code and a Ctrl-C that acts at once."""
    enable_cache()
    keep_whole_programs()
    gc.set_threshold(100_000)  # Tracing makes millions of objects, and few of them are garbage.
    failures.watch_for_interrupts()
    if (code := run()) == failures.INTERRUPTED:
        failures.leave()
    return code
