"""The arrays that the package passes around, most with a row for each step."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def cache_sized(steps: int, width: int) -> Iterator[slice]:
    """A few steps at a time, so that the work on their rows stays within the processor's cache."""
    stride = max(2**15 // width, 4)
    return (slice(first, first + stride) for first in range(0, steps, stride))


@dataclass(frozen=True)
class ByStep:
    """Arrays that all have a row for each step."""

    def __getitem__(self, steps: slice | Ints | Flags) -> Self:
        return type(self)(*(getattr(self, field.name)[steps] for field in fields(self)))

    def __setitem__(self, steps: slice | Ints | Flags, other: Self) -> None:
        for field in fields(self):
            getattr(self, field.name)[steps] = getattr(other, field.name)

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))
