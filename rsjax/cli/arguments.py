"""What typer lacks: options that commands share, and several values after one flag."""

import functools
import inspect
import os
import re
from collections.abc import Callable, Collection, Sequence
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand

from rsjax.tables.tenors import tenor_parts

Values = list[float]
Words = list[str]

_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)


class Option(NamedTuple):
    """An option of a group. `read` makes its value from the flag and what was typed."""

    flag: str
    kind: Any
    metavar: str | None
    help: str
    read: Callable[[str, Any], Any] = lambda flag, typed: typed
    to: str = ""

    @property
    def name(self) -> str:
        """The keyword under which the library takes it: the flag's, unless `to` gives another."""
        return self.to or self.flag.partition("/")[0].removeprefix("--").replace("-", "_")

    @property
    def parameter(self) -> inspect.Parameter:
        annotation = Annotated[self.kind | None, option(self.flag, self.metavar, self.help)]  # type: ignore[name-defined]
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(self.name, kind, default=None, annotation=annotation)


def option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def with_options(**groups: Sequence[Option]) -> Callable[[Callable], Callable]:
    """Show typer each group in place of the parameter of its name, which gets a dict.

    That holds only the options that were given, so the defaults are the library's own.
    """

    def decorate(command: Callable) -> Callable:
        @functools.wraps(command)
        def gather(**values: Any) -> None:
            given = {}
            for name, group in groups.items():
                typed = ((each, values.pop(each.name)) for each in group)
                given[name] = {x.name: x.read(x.flag, v) for x, v in typed if v not in (None, [])}
            command(**values, **given)

        shown = []
        for name, own in inspect.signature(command).parameters.items():
            shown += [each.parameter for each in groups[name]] if name in groups else [own]
        gather.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
        return gather

    return decorate


def pairs(rule: str, into: type = dict) -> Callable[[Callable], Callable]:
    """Make a reader of words such as NAME=VALUE from one of their two parts, which may raise."""

    def pair(read: Callable[[str, str], tuple], flag: str, word: str) -> tuple:
        name, _, text = word.partition("=")
        try:
            return read(name, text)
        except ValueError:
            raise ValueError(f"{flag} is {word!r}, but must be {rule}") from None

    return lambda read: lambda flag, words: into(pair(read, flag, word) for word in words)


def years(flag: str, text: str) -> float:
    if not (parts := tenor_parts(text.strip()) or tenor_parts(f"{text.strip()}y")):
        raise ValueError(f"{flag} is {text!r}, but must be years, or a time such as 7d, 2w or 3m")
    # The last bit of this is in the fingerprint of a saved batch, so the order of rounding stays.
    return sum(count * (units / year) for count, units, year in parts)


class Command(TyperCommand):
    """A command in which every repeatable option also takes several values at once."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = {flag for option in self.params if option.multiple for flag in option.opts}
        return super().parse_args(ctx, repeat_flags(args, flags))


def repeat_flags(arguments: list[str], flags: Collection[str]) -> list[str]:
    """`--strike 90 100` as `--strike 90 --strike 100`, for each of `flags`.

    A run of values ends at the next flag or file, so files may come before or after it.
    """
    result: list[str] = []
    flag = None
    for position, word in enumerate(arguments):
        if word == "--":
            return result + arguments[position:]
        if flag and result[-1] == flag:
            pass
        elif flag and _is_value(word):
            result.append(flag)
        else:
            name = word.partition("=")[0]
            flag = name if name in flags else None
        result.append(word)
    return result


def _is_value(word: str) -> bool:
    if _NUMBER.fullmatch(word):
        return True
    has_extension = re.search(r"\.[A-Za-z]\w*$", word) and "=" not in word
    return not (word.startswith("-") or has_extension or os.path.isfile(word))
