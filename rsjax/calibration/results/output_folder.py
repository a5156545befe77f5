"""A folder of results, in which new ones replace the older whole, and nothing else is touched.

A manifest lists the checksum of each file that rsjax wrote. One that no longer has it is the
user's, as is any that is neither listed nor known to `recognition`.
"""

import json
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path

from rsjax._core import transaction
from rsjax._core.transaction import checksum, is_intact, is_plain
from rsjax.calibration.results import recognition
from rsjax.calibration.results.files import BATCH_FILE, PANEL_FILE, REPORT_FILE, RISK_FILE
from rsjax.calibration.results.result import Fitted

MANIFEST = ".rsjax-files.json"

Keep = Callable[[str], bool]
"""Whether an older result stays, by its name."""


def write_folder(
    folder: Path,
    contents: Mapping[str, str],
    *,
    keep: Keep = lambda name: False,
    fit: Fitted | None = None,
) -> None:
    """Write these files, by name, in place of all older results but those to `keep`.

    A page that `write_report` has already made of this `fit` is no older result.
    """
    older = check_folder(folder, contents, keep=keep, fit=fit)
    going = {*contents, MANIFEST}
    kept = {name: x for name, x in older.items() if name not in going and keep(name)}
    new = {name: text.encode() for name, text in contents.items()}
    listed = kept | {name: checksum(content) for name, content in new.items()}
    new[MANIFEST] = json.dumps(listed, indent=2).encode()
    old = {name: _as_found(folder, name, x) for name, x in older.items() if name not in kept}
    transaction.commit(folder, old | _checksums(folder, [MANIFEST]), new)


def check_folder(
    folder: Path,
    names: Collection[str],
    *,
    keep: Keep = lambda name: False,
    fit: Fitted | None = None,
) -> dict[str, str]:
    """The checksums of the older results, or an error if they or a user's file are in the way."""
    check_place(folder)
    transaction.recover(folder)
    older = _older(folder, names, keep, fit)
    if BATCH_FILE in older and not any(name.endswith(BATCH_FILE) for name in names):
        raise ValueError(
            f"{folder} holds the fits of a batch of dates, which one fit does not replace: choose "
            "another folder"
        )
    if PANEL_FILE in older and not any(name.endswith(PANEL_FILE) for name in names):
        raise ValueError(
            f"{folder} holds a panel, which only another panel replaces: choose another folder"
        )
    foreign = [
        str(folder / name)
        for name in dict.fromkeys(names)
        if not transaction.is_vacant(folder, name)
        and not (name in older and is_intact(folder, name, _as_found(folder, name, older[name])))
    ]
    if foreign:
        raise ValueError(
            f"the results would overwrite {', '.join(foreign)}, which rsjax did not write, or "
            "which has been changed since: move that away, or choose another folder"
        )
    return older


def check_place(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(
            f"{folder} must be a folder, but {nearest} is not a folder that can be written to"
        )


def check_inputs(paths: Iterable[Path], folder: Path, names: Collection[str]) -> None:
    check_place(folder)
    for path in results_among(paths, folder, names):
        raise ValueError(f"--out would overwrite the input {path}; choose another folder")


def results_among(paths: Iterable[Path], folder: Path, names: Collection[str]) -> list[Path]:
    """Those of the `paths` that writing these `names` would replace or remove."""
    root = folder.resolve()
    inside = [path for path in paths if path.is_file() and path.resolve().is_relative_to(root)]
    if not inside:
        return []
    older = _older(folder, names, lambda name: False, None)
    going = [*names, *(name for name in older if is_intact(folder, name, older[name]))]
    doomed = {(folder / name).resolve() for name in going}
    return [path for path in inside if path.resolve() in doomed]


def _older(folder: Path, names: Collection[str], keep: Keep, fit: Fitted | None) -> dict[str, str]:
    """What rsjax wrote here, and in the subfolders that belong to that or that `names` go into."""
    older: dict[str, str] = {}
    seen: set[str] = set()
    while places := sorted({"", *_places(names), *_places(older)} - seen):
        seen.update(places)
        listed = _places(older)
        for place in places:
            # A subfolder has a manifest of its own if a later fit was saved straight into it.
            if found := _manifest(folder, place):
                older |= found | _checksums(folder, [place + MANIFEST])
            elif place not in listed:
                known = recognition.recognised(folder / place)
                found = _checksums(folder, (place + name for name in known))
                older = found | older
            listed |= _places(found)
    pages = (place + page for place in _places(older) for page in (REPORT_FILE, RISK_FILE))
    due = [name for name in pages if not keep(name)]
    for name in due + [name for name in names if name.endswith(REPORT_FILE)]:
        path = folder / name
        if not path.exists() or (name in older and is_intact(folder, name, older[name])):
            continue
        is_ours = recognition.is_page(path, unsigned=name not in older)
        if is_ours and not recognition.is_page_of(path, fit):
            older |= _checksums(folder, [name])
    return older


def _manifest(folder: Path, place: str) -> dict[str, str]:
    try:
        listed = json.loads((folder / place / MANIFEST).read_bytes())
        return {place + name: str(x) for name, x in listed.items()}
    except (OSError, ValueError, AttributeError):
        return {}


def _places(names: Iterable[str]) -> set[str]:
    """The subfolders that hold these files, as prefixes."""
    return {name[: name.rfind("/") + 1] for name in names}


def _checksums(folder: Path, names: Iterable[str]) -> dict[str, str]:
    plain = (name for name in names if is_plain(folder, name))
    return {name: checksum((folder / name).read_bytes()) for name in plain}


def _as_found(folder: Path, name: str, listed: str) -> str:
    """The checksum by which a listed file is still ours."""
    if recognition.is_cut_short(folder / name):
        return checksum((folder / name).read_bytes())
    return listed
