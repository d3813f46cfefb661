"""Beliefs and priorities for a batch of runs, by formula or from tables.

`cell` holds each arm's memory, shaped (arm, run); or for `Formulas`, it may be the beliefs
themselves, shaped (arm, run, point). `points` are the parameters that a player
assumes: `Arms` of that shape, or where the ranker has `rows`, numbers of those rows.
"""

from functools import cached_property, lru_cache
from typing import Any, ClassVar, TypeAlias

import jax
import numpy as np

from ..model.arms import Arms, apply, filled
from ..model.arrays import Array, cores, is_traced, namespace, pytree, static
from ..model.belief import LASTS, READ, belief
from ..model.counts import memory_of
from ..model.rules import Rules
from ..model.tables import Table, table_cells
from .mappings import Mapping, Plan
from .ranking import settle


@pytree
class Formulas:
    mapping: Mapping = static()
    rules: Rules = static()
    rows: Arms | None
    compiles: ClassVar[bool] = True

    def _arms(self, points: Any) -> Arms:
        return points if self.rows is None else self.rows[points]

    def belief(self, points: Any, cell: Array) -> Array:
        longest = (self.rules.episode_length or 0) * is_traced(cell)
        return belief(self._arms(points), memory_of(cell), longest.bit_length())

    def index(self, points: Any, cell: Array) -> Array:
        """The index at each of several points, shaped (arm, run, point)."""
        good = cell if cell.ndim == 3 else self.belief(points, cell[..., None])
        xp, index = namespace(good), self.mapping.ranking("this learner")
        if not self.mapping.function:
            return index(self._arms(points), good)
        return xp.transpose(index(apply(xp.transpose, self._arms(points)), good.T))

    def priority(self, points: Any, cell: Array, round_: Array) -> Array:
        return settle(self.index(jax.tree.map(lambda x: x[..., None], points), cell)[..., 0])


class Planner(Formulas):
    """For a mapping that plans a whole episode. Its priorities are the choice itself."""

    compiles = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Planner, (self.mapping, self.rules, self.rows)

    @cached_property
    def _plan(self) -> Any:
        @lru_cache(2 * cores() + 2)
        def plan(*values: tuple[float, ...]) -> Plan:
            return self.mapping.plan(Arms(*values), self.rules)

        return plan

    def priority(self, points: Any, cell: Array, round_: Array) -> Array:
        if cell.ndim == 3:
            if self.rules.see != "all" or not np.isin(cell, (0, 1)).all():
                raise ValueError(
                    "policy 'optimal' cannot take a pull with no reading; use 'whittle'"
                )
            cell = READ + cell[..., 0].astype(int)
        runs = np.transpose(jax.tree.leaves(filled(self._arms(points))), (2, 0, 1))
        plans = (self._plan(*map(tuple, values.tolist())) for values in runs)
        return np.transpose(
            [plan(int(round_), memory_of(cell).take(i)) for i, plan in enumerate(plans)]
        )


@pytree
class Tables:
    """The same values for a finite prior, looked up by (cell, row)."""

    beliefs: Table
    ranks: Table
    indices: Table
    compiles: ClassVar[bool] = True

    def belief(self, points: Array, cell: Array) -> Array:
        return self.beliefs.at(cell, points)

    def index(self, points: Array, cell: Array) -> Array:
        """Here the points are always the prior's whole support."""
        return self.indices.row(cell)

    def priority(self, points: Array, cell: Array, round_: Array) -> Array:
        return self.ranks.at(cell, points)


Ranker: TypeAlias = Formulas | Tables


def ranker_for(
    mapping: Mapping, rules: Rules, points: Arms | None, truth: Arms | None, tables: bool = True
) -> Ranker:
    """The rows are a finite prior's `points`, if there are any, and then the arms of `truth`."""
    rows = points
    if points and truth:
        rows = jax.tree.map(lambda *parts: np.concatenate(parts), filled(points), filled(truth))
    if mapping.index is None:
        return Planner(mapping, rules, rows)
    if (
        not (tables and points and rows)
        or mapping.function
        or not (size := table_cells(rows, rules))
    ):
        return Formulas(mapping, rules, rows)
    beliefs = belief(rows, memory_of(np.arange(size)[:, None]))
    index = mapping.index(rows, beliefs)
    ranks = np.unique(settle(index), return_inverse=True)[1].astype(np.int32)
    found = beliefs, ranks.reshape(index.shape), index[:, : points.n_arms]
    return Tables(*(Table(values, size // LASTS == rules.episode_length) for values in found))
