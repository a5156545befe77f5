"""What a program can rely on, read off the package: names, arguments, fields and flags.

`python -m tests.release.interface` prints what the docs show of it, which each release stores in
`data/`.
"""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import typer

import rsjax as rs
from rsjax.cli import app


def arguments(function):
    """[name, how it may be passed, default] for each argument, in order."""
    return [
        [p.name, p.kind.name.lower(), None if p.default is p.empty else _default(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls") and not p.name.startswith("_")
    ]


def _default(value):
    """Without its address, which differs from run to run."""
    return re.sub(r" at 0x\w+", "", repr(value))


def _members(kind):
    """Each public attribute, with its arguments if it is a method."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [
        name for base in kind.__mro__ if base.__module__.startswith("rsjax") for name in vars(base)
    ]
    found = {}
    for name in sorted({*fields, *own}):
        if not name.startswith("_"):
            member = inspect.getattr_static(kind, name, None)
            function = getattr(member, "method", member)  # Equinox wraps its methods.
            found[name] = arguments(function) if inspect.isfunction(function) else None
    return found


def _describe(thing):
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)} if callable(thing) else {}
    if issubclass(thing, Warning):
        return {}
    if issubclass(thing, tuple):
        return {"tuple": list(thing._fields), "members": _members(thing)}
    return {"arguments": arguments(thing.__init__), "members": _members(thing)}


def _flags(command):
    """[spelling, takes no value, takes several, required] for each option and argument."""
    return sorted(
        [
            spelling,
            bool(getattr(option, "is_flag", False)),
            bool(option.multiple or option.nargs == -1),
            bool(option.required),
        ]
        for option in command.params
        for spelling in (*option.opts, *option.secondary_opts)
    )


def interface():
    names = {name: getattr(rs, name) for name in rs.__all__ if name != "plot"}
    names |= {f"plot.{name}": getattr(rs.plot, name) for name in rs.plot.__all__}
    root = typer.main.get_command(app)
    commands = {"": root, **root.commands}
    return {
        "names": {name: _describe(thing) for name, thing in sorted(names.items())},
        "commands": {name: _flags(command) for name, command in commands.items()},
    }


def shown(whole, docs):
    """Without the members and the flags that the text `docs` never names."""

    def is_named(name, *, is_method=False):
        before = "([.`]|def )" if is_method else r"(?<![\w-])"
        return re.search(rf"{before}{name}(?![\w-])", docs) is not None

    def described(thing):
        members = thing.get("members", {}).items()
        kept = {name: x for name, x in members if is_named(name, is_method=x is not None)}
        return thing | {"members": kept} if members else thing

    return {
        "names": {name: described(thing) for name, thing in whole["names"].items()},
        "commands": {
            name: [flag for flag in flags if not flag[0].startswith("--") or is_named(flag[0])]
            for name, flags in whole["commands"].items()
        },
    }


def as_text(found):
    parts = [
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in items.items()) + "\n}"
        for part, items in found.items()
    ]
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    pages = [Path("README.md"), *Path("docs").glob("*.md"), *Path("notebooks").glob("*.ipynb")]
    pages.remove(Path("docs/contributing.md"))  # It shows the package's insides.
    print(as_text(shown(interface(), "\n".join(page.read_text("utf-8") for page in pages))))
