"""A JSON document as the rows of a table, however its records are nested."""

import json
import re
from collections.abc import Iterator

_FEW = 10


def parse(text: str) -> object:
    """One document, or one on each line."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return [json.loads(line) for line in text.splitlines() if line.strip()]


def outer_values(node: object, path: str = "") -> Iterator[tuple[str, object]]:
    """The values that are in no list, by their dotted paths."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, dict) and value.keys() >= {"raw", "fmt"}:  # A value and its display.
            yield path + key, value["raw"]
        elif isinstance(value, dict):
            yield from outer_values(value, f"{path}{key}.")
        elif not isinstance(value, list):
            yield path + key, value


def rows_of(document: object) -> list[dict]:
    """Each innermost record, with the values of the records around it.

    The keys on the way to it become columns too where they differ between records or have
    digits, since they may be all that says "calls" or names a date.
    """
    found = list(_records(document, ()))
    paths = {path for path, _ in found}
    depths = range(max(map(len, paths), default=0))
    keys = [{path[depth] for path in paths if depth < len(path)} for depth in depths]
    telling = [d for d in depths if len(keys[d]) > 1 or re.search(r"\d\d", min(keys[d]))]
    for path, row in found:
        row |= {f"key {d + 1}": path[d] for d in telling if d < len(path)}
    return [row for _, row in found] or _from_columns(document)


def _records(node: object, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], dict]]:
    if isinstance(node, list):
        for item in node:
            yield from _record(item, path) if isinstance(item, dict) else _records(item, path)
    elif isinstance(node, dict):
        for key, value in node.items():
            # A key such as a symbol, a strike or a date stands for a place in a list.
            keyed = isinstance(value, dict) and re.search(r"\d\d|^\d", key)
            yield from (_record if keyed else _records)(value, (*path, key))


def _record(record: dict, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], dict]]:
    if not {dict, list} & set(map(type, record.values())):
        yield from [(path, record)] if record else ()
        return
    own, inner = dict(outer_values(record)), list(_records(record, path))
    if "date" in own and "expir" in "".join(path[-1:]).lower():  # Its list says which date it is.
        own[path[-1]] = own.pop("date")
    if "strikes" in record and not inner:  # A smile, as lists side by side.
        inner = [(path, own | row) for row in _side_by_side(record)]
    if own and not inner:  # A list of values, as of a trade's dates, is one cell.
        own |= {key: value for key, value in record.items() if isinstance(value, list)}
    # A short list of small records, such as an option's deliverables, is a detail of this one.
    if len(inner) > _FEW or any(len(row) >= min(len(own), _FEW) for _, row in inner):
        shared = {key: value for key, value in own.items() if not re.search(r"\d\d", key)}
        yield from ((where, shared | row) for where, row in inner)
    elif own:
        yield path, own


def _from_columns(document: object) -> list[dict]:
    """A table that is stored by columns, or as a header and lists of cells."""
    nodes = [document]
    for node in nodes:  # Breadth first, so the outermost table is found.
        nodes += node.values() if isinstance(node, dict) else ()
    lists = [node for node in nodes if isinstance(node, list) and node]
    for rows in lists:
        if all(isinstance(row, list) for row in rows):
            headers = [
                names
                for names in (*lists, rows[0])
                if len(names) == len(rows[0]) and all(isinstance(name, str) for name in names)
            ]
            if headers:
                body = rows[1:] if headers[0] is rows[0] else rows
                return [dict(zip(headers[0], row, strict=True)) for row in body]
    return next(filter(None, map(_side_by_side, nodes)), [])


def _side_by_side(node: object) -> list[dict]:
    """The rows of a record whose lists are the columns of a table."""
    lists = {
        key: list(cells.values()) if isinstance(cells, dict) else cells
        for key, cells in (node.items() if isinstance(node, dict) else ())
        if isinstance(cells, list) or (isinstance(cells, dict) and all(map(str.isdigit, cells)))
    }
    if len(lists) < 2 or len(set(map(len, lists.values()))) > 1:
        return []
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
