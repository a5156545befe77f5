"""Run the benchmarks and print a Markdown table. Exits with 1 if a target is missed."""

import argparse
import importlib
import os
import pkgutil
import sys
from pathlib import Path

import jax

import rsjax
from benchmarks.harness import Row

SUPPORT = {"__main__", "counting", "frontier", "harness", "jobs", "search", "surface"}
COLUMNS = ("Work", "rsjax", "Compile", "Error", "Against", "Time", "Error", "Ratio", "Target", "")


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def cells(row: Row) -> list[str]:
    return [
        row.work,
        duration(row.ours.seconds) if row.ours else "",
        f"{row.ours.first:.1f} s" if row.ours else "",
        "" if row.error is None else f"{row.error:.2g}",
        row.against,
        duration(row.theirs.seconds) if row.theirs else "",
        "" if row.their_error is None else f"{row.their_error:.2g}",
        "" if row.ratio is None else f"{float(f'{row.ratio:.3g}'):g}x",
        "" if row.target is None else f"{row.target:g}x",
        ("" if row.passed else "MISSED. ") + row.note,
    ]


def main() -> int:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    topics = sorted({module.name for module in modules} - SUPPORT)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("topic", nargs="*", help=f"any of {', '.join(topics)}; all by default")
    chosen = parser.parse_args().topic or topics
    if unknown := set(chosen) - set(topics):
        parser.error(f"no topic {', '.join(unknown)}; there are {', '.join(topics)}")

    # Some topics start processes of their own, which need room on a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = jax.devices()[0].device_kind
    print(f"rsjax {rsjax.__version__}, JAX {jax.__version__}, {device}, {os.cpu_count()} cores\n")
    print("| " + " | ".join(COLUMNS) + " |\n" + "| --- " * len(COLUMNS) + "|")
    passed = True
    for topic in chosen:
        for row in importlib.import_module(f"benchmarks.{topic}").run():
            print("| " + " | ".join(cells(row)) + " |", flush=True)
            passed &= row.passed
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
