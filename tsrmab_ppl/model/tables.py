"""Values at the points of a finite prior, worked out once for every cell."""

from .arms import Arms
from .arrays import Array, is_traced, namespace, pytree, static
from .belief import LASTS, settling_time
from .rules import Rules

_MOST_ENTRIES = 15_000_000


def table_cells(points: Arms, rules: Rules) -> int:
    """The cells that a table needs; 0 if too many. Longer rests change nothing, or never occur."""
    cells = LASTS * min(settling_time(points).max() + 1, rules.episode_length or float("inf"))
    return int(cells) if cells * points.n_arms <= _MOST_ENTRIES else 0


@pytree
class Table:
    """`values` by (cell, point). Unless they are `whole`, the longest rest stands for longer."""

    values: Array
    whole: bool = static()

    def _within(self, cell: Array) -> Array:
        size = len(self.values)
        return (
            cell
            if self.whole
            else namespace(cell).where(cell < size, cell, size - LASTS + cell % LASTS)
        )

    def row(self, cell: Array, *more: Array) -> Array:
        return _take(self.values, (self._within(cell), *more))

    def at(self, cell: Array, point: Array) -> Array:
        return _take(self.values.ravel(), self._within(cell) * self.values.shape[1] + point)


def _take(values: Array, index: Array) -> Array:
    if not is_traced(values):
        return values[index]
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
