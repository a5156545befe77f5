"""The folder of a batch: a subfolder for each date, and the table of them all."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from rsjax._core.transaction import locate
from rsjax.calibration.results.files import (
    BATCH_FILE,
    FIT_FILE,
    FIT_FILES,
    MODEL_FILE,
    QUOTES_FILE,
    RECORD,
    REPORT_FILE,
)
from rsjax.calibration.results.folder import files_of
from rsjax.calibration.results.output_folder import check_folder, write_folder
from rsjax.calibration.results.recognition import summary_in
from rsjax.calibration.results.result import Calibration
from rsjax.models.file import load_model, model_to_dict


@dataclass(frozen=True)
class BatchFolder:
    """Dates that were fitted by the same recipe stay, in this run or not. Other results go."""

    root: Path
    recipes: Mapping[str, str]
    """The checksum of each model's options, by its name. Of several, each has a subfolder."""
    report: Callable[[Calibration], str] | None = None
    _is_current: dict[str, bool] = field(default_factory=dict)

    def load(self, model: str, label: str, fingerprint: str) -> dict[str, Any] | None:
        """A finished date's summary, its model and where its search ended, as plain data."""
        folder = self.root / self._place(model) / label
        path = {name: locate(folder / name) for name in FIT_FILES}
        try:
            summary = json.loads(path[FIT_FILE].read_bytes())
            if summary.pop("fingerprint") != fingerprint or not path[QUOTES_FILE].is_file():
                return None
            record = summary.get(RECORD, {})
            return {
                "summary": {key: x for key, x in summary.items() if key not in (RECORD, "recipe")},
                "model": model_to_dict(load_model(path[MODEL_FILE])),
                "optimum": {key: record[key] for key in ("point", "anchor") if key in record},
            }
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None  # Whatever is missing or damaged is fitted again.

    def check(self, model: str, labels: Iterable[str]) -> None:
        """Refuse before the work, if these dates could not be saved."""
        place, own = self._place(model), [*FIT_FILES, *[REPORT_FILE] * bool(self.report)]
        names = [f"{place}{label}/{name}" for label in labels for name in own]
        check_folder(self.root, [*names, place + BATCH_FILE, BATCH_FILE], keep=lambda name: True)

    def save(
        self,
        model: str,
        fits: Mapping[str, tuple[Calibration, str]],
        table: str,
        failed: Collection[str],
    ) -> None:
        """Write fits and their fingerprints, by label, as one with the table that lists them."""
        place = self._place(model)
        contents = {place + BATCH_FILE: table}
        for label, (fit, fingerprint) in fits.items():
            files = files_of(fit, fingerprint=fingerprint, recipe=self.recipes[model])
            files |= {REPORT_FILE: self.report(fit)} if self.report else {}
            contents |= {f"{place}{label}/{name}": text for name, text in files.items()}
        over = {place + label for label in (*fits, *failed)}
        write_folder(self.root, contents, keep=lambda name: self._stays(name, over))
        self._is_current.update({place + label: True for label in fits})

    def save_table(self, table: str) -> None:
        """Write the table of all the models."""
        write_folder(self.root, {BATCH_FILE: table}, keep=self._stays)

    def _place(self, model: str) -> str:
        return f"{model}/" if len(self.recipes) > 1 else ""

    def _stays(self, name: str, over: Collection[str] = ()) -> bool:
        if name in (f"{model}/{BATCH_FILE}" for model in self.recipes if self._place(model)):
            return True
        date = PurePosixPath(name).parent.as_posix()
        if date not in self._is_current:
            self._is_current[date] = self._has_recipe(date)
        return self._is_current[date] and date not in over

    def _has_recipe(self, date: str) -> bool:
        summary = summary_in(self.root / date)
        if "fingerprint" not in summary or (model := summary["model"]) not in self.recipes:
            return False
        is_in_place = date == self._place(model) + PurePosixPath(date).name
        return is_in_place and summary.get("recipe") in (None, self.recipes[model])
