"""Several values after one flag, as in `--strike 90 100 110`, which typer lacks."""

import os
import re
from collections.abc import Collection
from typing import Any

from typer.core import TyperCommand

_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)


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
