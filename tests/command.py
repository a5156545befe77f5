"""Run the `rsjax` command in this process: `rsjax("price", path, "--spot", 100)`."""

import contextlib
import io
import json
import warnings
from typing import NamedTuple

from rsjax.cli import run


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def frame(self):
        import pandas as pd

        assert self.code == 0, self.err
        # Newer pandas always reads exactly, and deprecates asking.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return pd.read_csv(io.StringIO(self.out), float_precision="round_trip")

    def refusal(self):
        """The message, after checking that this was a clean refusal of bad input."""
        assert (self.code, self.out) == (2, ""), self
        return self.err


def rsjax(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = run([str(argument) for argument in arguments])
    return Outcome(code, out.getvalue(), err.getvalue())
