"""What all commands share: arguments, failures, progress and the cache."""

import io
import math
import os
import subprocess
import sys
import time
import warnings

import pytest

import rsjax as rs
from rsjax.cli import terminal
from rsjax.cli.arguments import repeat_flags
from rsjax.cli.failures import guarded
from rsjax.execution import cache
from tests.command import rsjax


def test_version_and_help():
    assert rsjax("--version") == (0, f"rsjax {rs.__version__}\n", "")
    listed = rsjax("--help").out
    assert all(name in listed for name in ("calibrate", "quotes", "price", "fit-returns"))
    assert "--nonsense" in rsjax("price", "--nonsense").refusal()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--k 1 2 --x 3 4", "--k 1 --k 2 --x 3 4"),
        ("--k=1 2e3 --k -3 -.5", "--k=1 --k 2e3 --k -3 --k -.5"),
        ("--k call put model.json", "--k call --k put model.json"),
        ("--k a=1 grid.steps=2", "--k a=1 --k grid.steps=2"),
        ("--k 1 -- 2 --k 3 4", "--k 1 -- 2 --k 3 4"),
    ],
)
def test_several_values_after_one_flag(typed, meant):
    assert repeat_flags(typed.split(), {"--k"}) == meant.split()


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (ValueError("rho is \x1b[2J2"), 2, "error: rho is  [2J2\n"),
        (PermissionError(13, "Permission denied", "a.csv"), 2, "error: a.csv: Permission denied\n"),
        (KeyboardInterrupt(), 130, "error: interrupted\n"),
        (MemoryError(), 1, "error: this needs more memory than there is; ask for less at a time\n"),
    ],
)
def test_failures_are_one_line(capsys, error, code, message):
    def fail():
        raise error

    assert guarded(fail) == code
    assert capsys.readouterr() == ("", message)


def test_a_bug_is_not_passed_off_as_bad_input():
    with pytest.raises(ZeroDivisionError):
        guarded(lambda: 1 / 0)


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(capsys):
    assert guarded(lambda: warnings.warn("two\n  lines", stacklevel=1)) == 0
    assert capsys.readouterr().err == "warning: two lines\n"


@pytest.mark.parametrize(
    ("is_terminal", "shown"), [(True, rb"Z\xfcrich"), (False, "Zürich".encode())]
)
def test_only_a_terminal_is_limited_to_its_code_page(is_terminal, shown, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "ascii"))
    monkeypatch.setattr(raw, "isatty", lambda: is_terminal)
    assert guarded(lambda: print("Zürich", end="")) == 0
    assert raw.getvalue() == shown


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_goes_to_standard_error(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(terminal, "SECONDS_BETWEEN_LINES", 0.001)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    with terminal.progress("Starting") as update:
        update("Reading [/a].csv", 0.25)
        for _ in range(1000):
            time.sleep(0.01)
            if "25%" in (seen := capsys.readouterr()).err:
                break
    out, err = seen
    assert not out
    assert "Reading [/a].csv" in err
    assert "25%" in err


@pytest.fixture
def program(tmp_path):
    """Prices a bond in a new process, whose cache is in `tmp_path`."""
    rs.save_model(rs.Model(rs.BlackScholes(0.2), rate=0.05), tmp_path / "model.json")
    line = [
        "price",
        "model.json",
        "--contract",
        "zero-coupon-bond",
        "--maturity",
        "2",
        "--no-greeks",
    ]
    clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run(*python, stdout=subprocess.PIPE, **settings):
        return subprocess.run(
            [sys.executable, *python, "-m", "rsjax", *line],
            env=clean | {"XDG_CACHE_HOME": str(tmp_path / "cache")} | settings,
            cwd=tmp_path,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
            timeout=300,
        )

    return run


def complaints(result):
    return [line for line in result.stderr.splitlines() if not line.startswith("progress:")]


def assert_priced(result):
    assert result.returncode == 0, result.stderr
    header, row = (line.split(",") for line in result.stdout.splitlines())
    assert float(row[header.index("price")]) == pytest.approx(math.exp(-0.1), abs=1e-12)


def test_the_cache_is_filled_and_mends_itself(program, tmp_path):
    first = program("-X", "importtime")
    assert_priced(first)
    imported = {line.rpartition("|")[2].strip() for line in first.stderr.splitlines()}
    assert "jax" in imported
    assert not imported & {"pandas", "matplotlib", "optax"}

    entries = list((tmp_path / "cache/rsjax/compiled").iterdir())
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:50])
    second = program()
    assert_priced(second)
    assert not complaints(second)
    assert all(entry.stat().st_size > 50 for entry in entries)


def test_a_cache_that_cannot_be_made_and_a_closed_pipe(program, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed:
        result = program(stdout=closed, PYTHONUNBUFFERED="")
    assert (result.returncode, complaints(result)) == (1, [])


def test_an_interrupt_ends_a_call_that_python_cannot_break_into():
    # The hash stands for a compiled kernel: hours in one C call.
    script = (
        "import hashlib, os, signal, threading; from rsjax.cli import failures; "
        "failures.watch_for_interrupts(); "
        "threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start(); "
        "hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1, 1024)"
    )
    unignored = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    command = [sys.executable, "-c", unignored + script]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stderr) == (130, "error: interrupted\n")


def test_the_users_own_cache_is_left_alone(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "elsewhere")
    rs.enable_cache()
    assert not list(tmp_path.iterdir())
    # Even if they name the very folder that the commands would use.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache.folder()))
    cache.folder().mkdir(parents=True)
    (good := cache.folder() / "jit_price-1-cache").write_bytes(b"good")
    assert not cache.mend("Error reading persistent compilation cache entry for 'jit_price': ...")
    assert good.exists()


@pytest.mark.slow
def test_one_line_gives_a_program_the_cache_even_after_it_has_compiled(tmp_path):
    script = "import jax, rsjax; jax.numpy.ones(2); rsjax.enable_cache(); rsjax.black(0.2, 1, 1, 1)"
    clean = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    settings = clean | {"XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=settings, check=True, timeout=300)
    assert any("black" in entry.name for entry in (tmp_path / "rsjax/compiled").iterdir())


def test_the_cache_drops_its_oldest_entries(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for age in range(4):
        (entry := tmp_path / str(age)).write_bytes(bytes(10))
        os.utime(entry, (1000 - age, 1000 - age))
    (tmp_path / "folder").mkdir()  # XLA keeps its tuning for a GPU in one.
    os.utime(tmp_path / "folder", (0, 0))
    cache._trim(tmp_path)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["0", "1", "folder"]
