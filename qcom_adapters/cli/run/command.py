"""The user's command, with a place for each variable."""

from __future__ import annotations

import re
import shutil
import warnings
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any

from qcom_adapters.cli.problem import unknown
from qcom_adapters.cli.table.writing import as_text

# What is surely meant as a variable: a name, perhaps with spaces or with a format such as :.3f.
_NAME = r"\s*[^\W\d][\w .-]*(?::[.\d]*[defg])?"


class Command:
    """Fills in each {name}. Other braces stay, so that JSON and most scripts need no escapes.

    In an argument that has {{, each doubled brace stands for one, as in Python's ``format``.
    """

    def __init__(self, arguments: Sequence[str], names: Collection[str]) -> None:
        self._arguments = arguments
        self._places = rf"\{{({'|'.join(map(re.escape, names))})\}}|(?<!\$)\{{({_NAME})\}}"
        used = set()
        for argument in arguments:
            for name, other in self._pattern(argument).findall(argument):
                used.add(name)
                if other:
                    raise ValueError(
                        f"The command has {{{other}}}, which is no variable: "
                        f"{unknown(other, names)}. To keep the braces, write {{{{{other}}}}}."
                    )
        is_chosen_by_search = "{" in arguments[0] and " " not in arguments[0]
        if not is_chosen_by_search and shutil.which(arguments[0]) is None:
            raise ValueError(
                f"{arguments[0]!r} is no program that can be started. No shell is used, so give "
                "each argument on its own, and a script after its interpreter: -- python train.py"
            )
        if unused := [f"{{{name}}}" for name in names if name not in used]:
            warnings.warn(
                f"The command lacks {', '.join(unused)}, so the program is not told of that.",
                stacklevel=1,
            )

    def _pattern(self, argument: str) -> re.Pattern[str]:
        return re.compile(r"\{\{|\}\}|" * ("{{" in argument) + self._places)

    def filled(self, point: dict[str, Any]) -> list[str]:
        """Return the arguments for one run."""
        return [
            self._pattern(argument).sub(
                lambda match: _argument(point[match[1]]) if match[1] else match[0][0], argument
            )
            for argument in self._arguments
        ]


def _argument(value: Any) -> str:
    # argparse takes -0.00001 for a number, but -1e-05 for an option.
    is_negative = isinstance(value, float) and value < 0
    return f"{Decimal(as_text(value)):f}" if is_negative else as_text(value)
