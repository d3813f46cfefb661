"""Beliefs and priorities for a batch of runs, by formula or from tables.

A ranker is told the parameters that a player assumes, and what it knows of each arm.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, ClassVar, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..base.arrays import Array, Floats, Ints, PyTree, is_traced, pytree, static
from ..base.threads import cores
from ..model.arms import Arms, transposed, with_defaults
from ..model.memory import N_LAST_VALUES, READ_AT_REST, belief_from, decode_memory
from ..model.rules import Rules
from ..priors.finite import PointTable, table_size
from .limits import Turn
from .mappings import Plan, PolicyMapping
from .ranking import settle

Points: TypeAlias = PyTree
"""The parameters assumed: `Arms`, or under a finite prior, the numbers of its points."""
Knowledge: TypeAlias = Array
"""Memory codes by (arm, run); or where those do not suffice, beliefs by (arm, run, point)."""


def _holds_beliefs(known: Knowledge) -> bool:
    return known.ndim == 3


@pytree
class FormulaRanker:
    mapping: PolicyMapping = static()
    rules: Rules = static()
    support_points: Arms | None
    """What the numbers of points refer to; None if points are `Arms`."""
    compiles: ClassVar[bool] = True

    def _arms(self, points: Points) -> Arms:
        return points if self.support_points is None else self.support_points[points]

    def belief(self, points: Points, memory_code: Ints) -> Floats:
        # Compiled code runs best with a fixed number of digits, where the rules bound the rests.
        longest_rest = (self.rules.episode_length or 0) if is_traced(memory_code) else 0
        memory = decode_memory(memory_code)
        return belief_from(self._arms(points), memory, longest_rest.bit_length())

    def belief_at_each(self, points: Points, known: Knowledge) -> Float[Array, "arm run point"]:
        return known if _holds_beliefs(known) else self.belief(points, known[..., None])

    def index(self, points: Points, known: Knowledge) -> Float[Array, "arm run point"]:
        """The index at each of several points."""
        belief = self.belief_at_each(points, known)
        index = self.mapping.require_index("this learner")
        if self.mapping.own:  # A user's policy takes whole systems, with the arm axis last.
            return index(transposed(self._arms(points)), belief.T).T
        return index(self._arms(points), belief)

    def priority(self, points: Points, known: Knowledge, turn: Turn) -> Shaped[Array, "arm run"]:
        """At one point for each arm and run."""
        one_point = jax.tree.map(lambda values: values[..., None], points)
        return settle(self.index(one_point, known)[..., 0])


class PlanningRanker(FormulaRanker):
    """For a mapping that plans a whole episode. Its priorities are the choice itself."""

    compiles = False

    def __reduce__(self) -> tuple[Any, ...]:
        return PlanningRanker, (self.mapping, self.rules, self.support_points)

    @cached_property
    def _plan_for(self) -> Callable[..., Plan]:
        @lru_cache(2 * cores() + 2)  # Each thread has a learner's plan and a benchmark's.
        def plan_for(*values: tuple[float, ...]) -> Plan:
            return self.mapping.plan(Arms(*values), self.rules)

        return plan_for

    def priority(self, points: Points, known: Knowledge, turn: Turn) -> Bool[Array, "arm run"]:
        if _holds_beliefs(known):
            if self.rules.see != "all" or not np.isin(known, (0, 1)).all():
                raise ValueError(
                    "policy 'optimal' cannot take a pull with no reading; use 'whittle'"
                )
            known = READ_AT_REST + known[..., 0].astype(int)
        memory = decode_memory(known)
        values = np.array(jax.tree.leaves(with_defaults(self._arms(points))))
        choices = []
        for run, by_parameter in enumerate(values.transpose(2, 0, 1).tolist()):
            plan = self._plan_for(*map(tuple, by_parameter))
            choices.append(plan(int(turn.round), memory.take(run)))
        return np.transpose(choices)


@pytree
class TableRanker:
    """The same values for a finite prior, looked up by memory and point."""

    beliefs: PointTable
    ranks: PointTable
    """Each index's place among all the indices, as an integer."""
    indices: PointTable
    compiles: ClassVar[bool] = True

    def belief(self, points: Points, memory_code: Ints) -> Floats:
        return self.beliefs.at(memory_code, points)

    def belief_at_each(self, points: Points, known: Knowledge) -> Float[Array, "arm run point"]:
        n_points = self.indices.values.shape[-1]  # Those of a truth come after the prior's.
        return self.beliefs.at_all_points(known)[..., :n_points]

    def index(self, points: Points, known: Knowledge) -> Float[Array, "arm run point"]:
        """Here the points are always the prior's whole support."""
        return self.indices.at_all_points(known)

    def priority(self, points: Points, known: Knowledge, turn: Turn) -> Int[Array, "arm run"]:
        return self.ranks.at(known, points)


Ranker: TypeAlias = FormulaRanker | TableRanker


def ranker_for(
    mapping: PolicyMapping,
    rules: Rules,
    support_points: Arms | None,
    truth: Arms | None,
    may_tabulate: bool = True,
) -> Ranker:
    """Under a finite prior, the arms of `truth` are numbered after the prior's own points."""
    points = support_points
    if support_points and truth:
        both = with_defaults(support_points), with_defaults(truth)
        points = jax.tree.map(lambda *parts: np.concatenate(parts), *both)
    if mapping.index is None:
        return PlanningRanker(mapping, rules, points)
    n_codes = table_size(points, rules) if points and may_tabulate and not mapping.own else 0
    if not (n_codes and points and support_points):
        return FormulaRanker(mapping, rules, points)

    beliefs = belief_from(points, decode_memory(np.arange(n_codes)[:, None]))
    indices = mapping.index(points, beliefs)
    ranks = np.unique(settle(indices), return_inverse=True)[1].astype(np.int32)
    has_every_rest = n_codes // N_LAST_VALUES == rules.episode_length
    return TableRanker(
        PointTable(beliefs, has_every_rest),
        PointTable(ranks.reshape(indices.shape), has_every_rest),
        PointTable(indices[:, : support_points.n_arms], has_every_rest),
    )
