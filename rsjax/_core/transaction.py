"""Several files of a folder, replaced as one, by a write-ahead journal.

The new files and a plan go into a draft, and renaming that draft to the journal commits them. Then
the old files go, and only then do the new ones come, so the two are never seen together. If the
process is killed on the way, readers follow the journal by `locate`, and the next writer
finishes it by `recover`.
"""

import contextlib
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path

from rsjax._core.output import create

_JOURNAL, _DRAFT, _PLAN = ".rsjax-journal", ".rsjax-draft-", "plan.json"
_DEPTH = 3
"""Of the deepest file in a folder."""


def commit(folder: Path, old: Mapping[str, str], new: Mapping[str, bytes]) -> None:
    """Remove the files that still have the `old` checksums, and write the `new`, all by name.

    The first of the new files is replaced in one step, so that it is never absent.
    """
    draft = folder / f"{_DRAFT}{uuid.uuid4().hex[:8]}"
    try:
        draft.mkdir(parents=True)
        for index, content in enumerate(new.values()):
            create(draft / str(index), content)
        create(draft / _PLAN, json.dumps({"old": dict(old), "new": list(new)}).encode())
        os.replace(draft, folder / _JOURNAL)
        _complete(folder)
    except BaseException:
        with contextlib.suppress(OSError):
            _complete(folder)
        raise


def recover(folder: Path) -> None:
    """Settle any interrupted write to this folder, or to one that it is part of."""
    for outer in Path(os.path.realpath(folder)).parents[: _DEPTH - 1]:
        if any(_plan(outer)):
            _complete(outer)
    _complete(folder)


def _complete(folder: Path) -> None:
    """Finish a write that was committed, and drop any that was not. It can be cut short again."""
    old, waiting = _plan(folder)
    for name in old:
        if name != next(iter(waiting), None) and is_intact(folder, name, old[name]):
            (folder / name).unlink()
    for name, staged in waiting.items():
        # What has been put there since an interrupt is someone else's.
        if is_vacant(folder, name) or is_intact(folder, name, old.get(name)):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(staged, folder / name)
    inner = {parent for name in old if _is_inside(folder, name) for parent in Path(name).parents}
    for emptied in sorted(inner - {Path()}, reverse=True):
        with contextlib.suppress(OSError):
            (folder / emptied).rmdir()
    (folder / _JOURNAL / _PLAN).unlink(missing_ok=True)
    for leftover in [*folder.glob(_JOURNAL), *folder.glob(f"{_DRAFT}*")]:
        shutil.rmtree(leftover)


def locate(path: Path) -> Path:
    """Where a file's committed content lies. If the file is due to go, there is none there."""
    whole = Path(os.path.realpath(path.parent), path.name)
    for folder in whole.parents[:_DEPTH]:
        (old, waiting), name = _plan(folder), whole.relative_to(folder).as_posix()
        if name in waiting or name in old:
            return waiting.get(name, folder / _JOURNAL / "removed")
    return path


def checksum(content: bytes) -> str:
    """Line endings do not count, since version control may change them."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def is_intact(folder: Path, name: str, expected: str | None) -> bool:
    """Whether this is a plain file of the folder, with that checksum."""
    return is_plain(folder, name) and checksum((folder / name).read_bytes()) == expected


def is_plain(folder: Path, name: str) -> bool:
    return _is_inside(folder, name) and (folder / name).is_file()


def is_vacant(folder: Path, name: str) -> bool:
    """Whether a file of this name can be made, with nothing in its way."""
    parents = (folder / parent for parent in Path(name).parents)
    is_blocked = os.path.lexists(folder / name) or any(path.is_file() for path in parents)
    return _is_inside(folder, name) and not is_blocked


def _is_inside(folder: Path, name: str) -> bool:
    """Neither a link nor "..", in a name that was read from a file, may lead out of the folder."""
    path = (root := Path(os.path.realpath(folder))) / name
    return path.is_relative_to(root) and Path(os.path.realpath(path)) == path


def _plan(folder: Path) -> tuple[dict[str, str], dict[str, Path]]:
    """What is left to do: the checksums of the files to remove, and where the new ones wait."""
    journal = folder / _JOURNAL
    if not os.path.isfile(journal / _PLAN) or not _is_inside(folder, _JOURNAL):
        return {}, {}
    plan = json.loads((journal / _PLAN).read_bytes())
    staged = {name: journal / str(index) for index, name in enumerate(plan["new"])}
    waiting = {name: path for name, path in staged.items() if path.exists()}
    old = {name: x for name, x in plan["old"].items() if name in waiting or name not in staged}
    return old, waiting
