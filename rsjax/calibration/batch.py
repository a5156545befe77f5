"""Many chains as one resumable run, each started from the fit before it."""

import dataclasses
import datetime
import hashlib
import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rsjax._core.output import PathLike
from rsjax._core.plain_data import plain_data
from rsjax._core.progress import Progress
from rsjax.calibration.fit import DEFAULT_MODEL, by_stage, part_of
from rsjax.calibration.leverage.fit import finish
from rsjax.calibration.precision import in_double_precision
from rsjax.calibration.refit import inheriting, space_of
from rsjax.calibration.results.batch_folder import BatchFolder
from rsjax.calibration.results.files import date_label
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search.earlier import Earlier
from rsjax.calibration.search.lockstep import run_together
from rsjax.calibration.search.problem import Problem, optimizer_of
from rsjax.calibration.search.rounds import default_starts
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.execution.processes import on_first, require_same
from rsjax.market.chain import Chain
from rsjax.market.read import PendingChain, each_chain
from rsjax.models import Model
from rsjax.models.file import model_from_dict, model_to_dict
from rsjax.tables.csv_text import to_csv

# Dates that are not tied to each other go to the devices this many at a time, however many devices
# there are, so that each has the same warm start everywhere.
_TOGETHER = 32
_COLUMNS = ("quotes", "rmse_vol", "held_out_rmse_vol", "inside_spread", "converged", "seconds")

Summary = dict[str, Any]


class Done(NamedTuple):
    """One chain's end: its summary, and its model unless the summary holds an error."""

    summary: Summary
    model: Model | None
    optimum: Mapping[str, Any] = {}
    """Its "point" and "anchor", where they are known."""
    resumed: bool = False

    def plain(self) -> dict[str, Any]:
        assert self.model is not None
        own = {"model": model_to_dict(self.model), "optimum": plain_data(self.optimum)}
        return own | {"summary": self.summary}

    @classmethod
    def of(cls, plain: dict[str, Any], resumed: bool = False) -> "Done":
        return cls(plain["summary"], model_from_dict(plain["model"]), plain["optimum"], resumed)

    def as_earlier(self, space: Space) -> Earlier:
        assert self.model is not None
        summary, point = self.summary, self.optimum.get("point")
        point = space.point(space.family.vector(self.model)) if point is None else np.array(point)
        error = summary.get("leverage", {}).get("rmse_vol_without") or summary["rmse_vol"]
        date = summary["date"] and datetime.date.fromisoformat(summary["date"])
        market = error, summary["spot"], date
        return Earlier(self.model, point, *market, self.optimum.get("anchor", 1.0))


@in_double_precision
@inheriting
def calibrate_batch(
    sources: Any,
    model: str | Model | Calibration = DEFAULT_MODEL,
    *,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit every date in `sources`, oldest first, with the options of `calibrate`.

    After the first, each date is a refit from the one before, as `calibrate` makes it.

    Args:
        sources: a path or DataFrame with any number of dates, a list of them, a list of chains,
            or the result of `read_chains`.
        out: a folder for the table and for each date's model and quotes. A later run takes from
            it the dates that were finished with the same quotes and options. Results of another
            model or other options go, as for `save_fit`.

    Returns:
        A row for each date, with its errors and parameters, or under "error" why it has none.

    >>> days = [rs.synthetic_chain(seed=day) for day in range(2)]
    >>> rs.calibrate_batch(days, "black-scholes")["sigma"].round(2).to_list()
    [0.2, 0.2]
    """
    settings = Settings(**options)
    space = space_of(model, dataclasses.replace(settings, penalty=0.0))
    folder = None if out is None else folder_for(Path(out), [(space, settings)])
    results = run_batch(each_chain(sources), space, settings, folder, progress)
    return table_of([done.summary for done in results])


def folder_for(
    out: Path,
    runs: Sequence[tuple[Space, Settings]],
    report: Callable[[Calibration], str] | None = None,
) -> BatchFolder:
    """The folder that the runs of one or several models share."""
    recipes = {space.name: _digest(_recipe(space, settings)) for space, settings in runs}
    return BatchFolder(out, recipes, report)


def run_batch(
    entries: Sequence[PendingChain],
    space: Space,
    settings: Settings,
    out: BatchFolder | None,
    progress: Progress | None,
) -> Iterator[Done]:
    """Each entry's end, in order. Whatever has been given out is already on disk.

    In a cluster, only the first process reads and writes `out`, and tells the others what is done.
    """
    labels, summaries, recipe = _labels(entries), [], _recipe(space, settings)
    require_same("dates and options", lambda: (labels, recipe, out is None))
    previous, start = None, space.earlier and space.earlier.date
    is_tied = settings.penalty or space.leverage or not space.is_simple
    edges = [0, *range(1, len(entries), 1 if is_tied else _TOGETHER), len(entries)]
    for group in itertools.starmap(range, itertools.pairwise(edges)):
        first, (warm, options) = group.start, _plan(space, settings, previous)
        # Only the last is a start for later dates, so only it is checked by fresh starts.
        plain = dataclasses.replace(options, starts=1) if previous else options
        ends: dict[int, Done] = {}
        problems: dict[int, Problem] = {}
        for i in group:
            try:
                own = options if i == group[-1] or settings.starts else plain
                problems[i] = Problem.of(entries[i].read(), _on_date(warm, start, entries, i), own)
            except (ValueError, OSError) as error:
                ends[i] = _failed(entries[i], space, error)
        is_compared = out is not None or jax.process_count() > 1
        prints = {
            i: _fingerprint(x.chain, recipe) if is_compared else "" for i, x in problems.items()
        }
        require_same(f"quotes from {labels[first]} on", prints.items)
        for i, fingerprint in prints.items():
            if out and (saved := on_first(partial(out.load, space.name, labels[i], fingerprint))):
                ends[i] = Done.of(saved, resumed=True)
                del problems[i]
        if out and problems:
            on_first(partial(out.check, space.name, [labels[i] for i in problems]))

        share = part_of(progress, labels[first], first / len(entries), len(group) / len(entries))
        share, finishing = by_stage(share, space.leverage)
        began = time.perf_counter()
        solutions = run_together(list(problems.values()), share) if problems else []
        seconds = (time.perf_counter() - began) / max(len(problems), 1)
        fits = {}
        for (i, problem), solution in zip(problems.items(), solutions, strict=True):
            try:
                fit = finish(problem, solution, seconds, finishing)
            except ValueError as error:
                ends[i] = _failed(entries[i], space, error)
                continue
            optimum = fit._solved().optimum._asdict()  # type: ignore[union-attr]
            ends[i], fits[labels[i]] = Done(fit.to_dict(), fit.model, optimum), (fit, prints[i])

        summaries += [ends[i].summary for i in group]
        previous = next((ends[i] for i in reversed(group) if ends[i].model), previous)
        if previous and jax.process_count() > 1:  # Each fits its own leverage, to its own rounding.
            previous = Done.of(on_first(previous.plain))
        # A run that fits nothing leaves an earlier table alone.
        if out and previous and (problems or group.stop == len(entries)):
            failed = [label for label, x in zip(labels, summaries, strict=False) if "error" in x]
            on_first(partial(out.save, space.name, fits, to_csv(table_of(summaries)), failed))
        yield from (ends[i] for i in group)


def table_of(summaries: Sequence[Summary]) -> pd.DataFrame:
    rows = []
    for summary in summaries:
        row = {key: summary.get(key) for key in ("date", "source", "model", *_COLUMNS)}
        if "error" not in summary:
            row |= {"leverage": summary["leverage"]["kind"]} if "leverage" in summary else {}
            today = [regime["today"] for regime in summary["regimes"]]
            row |= {"regime": today.index(max(today))} if len(today) > 1 else {}
            row |= summary["parameters"] | {"at_bound": " ".join(summary["at_bound"])}
        rows.append(row)
    table = pd.DataFrame(rows).assign(error=[summary.get("error", "") for summary in summaries])
    types = dict.fromkeys(_COLUMNS, "float64") | {"quotes": "Int64", "regime": "Int64"}
    table["converged"] = table["converged"].eq(True)
    return table.astype(
        {key: kind for key, kind in types.items() if key in table} | {"converged": bool}
    )


def _recipe(space: Space, settings: Settings) -> str:
    """All but the quotes that decides a date's fit."""
    recipe = repr((space.name, space.family.entries, space.origin.tolist(), settings))
    if optimizer := optimizer_of(space, settings):
        recipe += optimizer.digest
    return recipe + (space.leverage or "")


def _plan(space: Space, settings: Settings, previous: Done | None) -> tuple[Space, Settings]:
    if previous is None:
        return space, settings if space.has_start else dataclasses.replace(settings, penalty=0.0)
    warm = space.after(previous.as_earlier(space))
    fresh = (settings.starts or default_starts(space)) // 3
    return warm, dataclasses.replace(settings, starts=len(warm.warm_starts()) + fresh)


def _on_date(
    space: Space, start: datetime.date | None, entries: Sequence[PendingChain], index: int
) -> Space:
    """With the start's dividends, which count from its date or the first, as at a later one."""
    first, date = start or entries[0].date, entries[index].date
    return space.later((date - first).days / 365) if first and date else space


def _labels(entries: Sequence[PendingChain]) -> list[str]:
    """A folder name for each entry, different from the rest."""
    dates, seen = Counter(entry.date for entry in entries), Counter[str]()
    labels = []
    for entry in entries:
        name = date_label(entry.date, entry.source, is_shared=dates[entry.date] > 1)
        seen[name.lower()] += 1
        labels.append(name if seen[name.lower()] == 1 else f"{name}.{seen[name.lower()]}")
    return labels


def _failed(entry: PendingChain, space: Space, error: Exception) -> Done:
    date = entry.date and entry.date.isoformat()
    return Done(
        {"model": space.name, "source": entry.source, "date": date, "error": str(error)}, None
    )


def _fingerprint(chain: Chain, recipe: str) -> str:
    # Ten digits, so that another machine's rounding in the reader does not void a finished fit.
    quotes = chain.quotes.to_csv(float_format="%.10g")
    if (paid := chain.cash_dividends) is not None:
        quotes += " ".join(f"{x:.10g}" for x in (*paid.times.tolist(), *paid.amounts.tolist()))
    return _digest(recipe + quotes)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
