"""A matrix that is too large to hold, and is computed a piece at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from . import Array
from .solves import row_pieces

MOST_HELD = 2**24  # values, which take 128 MB; a larger matrix is computed by pieces


@dataclass(frozen=True, eq=False)
class Columns:
    """Acts as an array of shape (column, row). Column j is (makers[j](rows) - centre) / scale."""

    makers: Sequence[Callable[[slice], Array]]
    count: int
    centre: Array
    scale: Array

    __array_ufunc__ = None  # so that NumPy leaves `array @ columns` to this class

    @classmethod
    def of(cls, makers: Sequence[Callable[[slice], Array]], count: int) -> Columns:
        """Columns that are neither centred nor scaled."""
        return cls(makers, count, np.zeros(len(makers)), np.ones(len(makers)))

    @classmethod
    def joined(cls, parts: Sequence[Columns]) -> Columns:
        """Those of several, in turn."""
        centre, scale = np.hstack([(part.centre, part.scale) for part in parts])
        return cls([make for part in parts for make in part.makers], parts[0].count, centre, scale)

    def only(self, chosen: Iterable[int]) -> Columns:
        """Some of the columns."""
        kept = list(chosen)
        makers = [self.makers[j] for j in kept]
        return Columns(makers, self.count, self.centre[kept], self.scale[kept])

    def rescaled(self, centre: Array | float, scale: Array | float) -> Columns:
        """These less a centre, over a scale."""
        return replace(self, centre=self.centre + centre * self.scale, scale=self.scale * scale)

    def moments(self, share: Array) -> tuple[Array, Array]:
        """The means and standard deviations, under shares of the rows that add up to one."""
        mean = self @ share
        centred, variance = self.rescaled(mean, 1.0), np.zeros(len(self))
        for rows in row_pieces(self.count):
            variance += centred[:, rows] ** 2 @ share[rows]
        return mean, np.sqrt(variance)

    def piece(self, j: int, rows: slice, out: Array | None = None) -> Array:
        """Some rows of one column."""
        values = np.subtract(self.makers[j](rows), self.centre[j], out=out, dtype=float)
        values *= 1 / self.scale[j]
        return values

    def __len__(self) -> int:
        return len(self.makers)

    def __iter__(self) -> Iterator[Array]:
        for j in range(len(self)):
            column = np.empty(self.count)
            for rows in row_pieces(self.count):
                self.piece(j, rows, column[rows])
            yield column

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        chosen, rows = range(len(self))[index[0]], index[1]
        values = np.empty((len(chosen), len(range(self.count)[rows])))
        for j, out in zip(chosen, values, strict=True):
            self.piece(j, rows, out)
        return values

    def __matmul__(self, per_row: Array) -> Array:
        return np.sum([self[:, rows] @ per_row[rows] for rows in row_pieces(self.count)], axis=0)

    def __rmatmul__(self, per_column: Array) -> Array:
        total = np.empty(self.count)
        for rows in row_pieces(self.count):
            total[rows] = per_column @ self[:, rows]
        return total
