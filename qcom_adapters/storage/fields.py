"""Annotations that say what a saved field may hold. Loading checks every field against its own.

A bare ``int`` is a count, and a bare ``float`` is any finite number. An array needs a ``Shape``.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, TypeAlias

from qcom_adapters._arrays import Floats, Mask

# Lengths in the unit cube, where an open side reaches far, stay below this: squares are finite.
LARGEST_LENGTH = 1e120


@dataclass(frozen=True)
class Range:
    """The closed interval that a number lies in, and whether NaN is allowed too."""

    low: float = -math.inf
    high: float = math.inf
    nan: bool = False


ANY = Range(nan=True)
LENGTHS = Range(-LARGEST_LENGTH, LARGEST_LENGTH)
#: The largest count, which stands for any number.
ALL = 2**53
COUNTS = Range(0, ALL)


class Shape:
    """An array's sizes, the range of its entries, and their type: float, int, uint32 or bool.

    A size is a number or a letter. "N" is the number of free variables, "X" of all variables and
    "K" of objectives. Any other letter must mean one size throughout a record, and a capital one
    is at least 1. A tuple of ("m", 1) is one more than "m".
    """

    def __init__(
        self,
        *sizes: int | str | tuple[str, int],
        within: Range = LENGTHS,
        kind: Literal["f", "i", "u", "b"] = "f",
    ) -> None:
        self.sizes, self.within, self.kind = sizes, within, kind


Positive: TypeAlias = Annotated[int, Range(1, COUNTS.high)]
Share: TypeAlias = Annotated[float, Range(0, 1)]
Length: TypeAlias = Annotated[float, Range(0, LARGEST_LENGTH)]
#: Any number, ±inf and NaN included.
Value: TypeAlias = Annotated[float, ANY]
#: A point or a step in unit coordinates, and one for each of P search points.
Point: TypeAlias = Annotated[Floats, Shape("N")]
Points: TypeAlias = Annotated[Floats, Shape("P", "N")]
#: Any number for each of the P search points.
Values: TypeAlias = Annotated[Floats, Shape("P", within=ANY)]
#: A yes or no for each free variable.
Flags: TypeAlias = Annotated[Mask, Shape("N", kind="b")]
