"""Refits for a batch of runs, in compiled code, by any method that works from counts.

A *unit* is one posterior: an arm of a run if the prior's arms are independent, and otherwise a
whole run. The units that are due wait in a queue, sorted by how many kinds of pull they have, and
are refitted a group at a time. Those that fail their diagnostics queue again, for a longer try.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arms import Arms, apply, parameters, unchecked
from ..model.arrays import Array, bucket, float64, is_traced, namespace, pytree, scan, static
from ..model.belief import LASTS, UNSEEN
from ..model.gaps import counts_of
from ..model.history import History
from ..model.model import Model
from ..model.rules import Rules
from ..model.structure import nan_gradient
from ..model.tally import Tally, tally_of
from .diagnostics import FOR_ONE_DRAW, Diagnostics, no_findings
from .fit import FitError
from .keys import keys_from
from .method import Carried, Length, Method, Online
from .modes import either_sign
from .target import Group

_ARMS_AT_ONCE = 64
_ATTEMPTS = 5


class Sampler(Method):
    """A method whose refits go through the queue."""

    @cached_property
    def unit(self) -> Model:
        return Model(self.model.prior, 1) if self.model.independent else self.model

    @abstractmethod
    def cold(self) -> Any:
        """What a unit carries into its first refit."""

    @abstractmethod
    def refit(
        self, group: Group, warm: Any, keys: Array, attempt: Array, n: int
    ) -> tuple[Any, Arms, Diagnostics]:
        """By unit: what it carries on, draws (n, arm) that are NaN on failure, and findings."""

    def online(self, rules: Rules, n: int, rounds: int) -> Online:
        if fault := nan_gradient(self.model):  # Compiled refits could only stand still.
            raise FitError(fault)
        # An arm's rests add up to at most the rounds, so few of them can differ.
        slots = min(3 * (rules.episode_length or rounds), int((6 * rounds) ** 0.5) + 3)
        slots = LASTS if rules.see == "all" else slots
        return _Refits(
            self,
            n,
            bucket(slots + 1, 16 if slots == LASTS else 64) * (rounds > 0),
            most_pulls(rounds),
        )


def most_pulls(pulls: int) -> int:
    return bucket(pulls, 2**12, factor=16)


class _Evidence(NamedTuple):
    tally: Tally  # (arm, run, slot)
    warm: Any  # (unit, ...)
    either_sign: Array  # (arm,)
    lost: Array  # (arm, run): whether a draw was ever unusable


@pytree
class _Refits:
    method: Sampler = static()
    n: int = static()
    slots: int = static()
    """0 if the tally must grow as it goes."""
    most_pulls: int = static()
    compiles: ClassVar[bool] = True
    rows: ClassVar[None] = None

    def start(self, history: History, runs: int) -> Carried:
        method, shape = self.method, (history.n_arms, runs)
        tally = tally_of(counts_of(history), slice(0, history.n_arms))
        tally = Tally(*(x[:, : self.slots or None] for x in tally)).widened(
            self.slots or 256 * (history.n_arms <= 1000)
        )
        tally = Tally(*(x[:, None].repeat(runs, axis=1) for x in tally))
        if self.slots:
            tally = tally._replace(cell=tally.cell.astype(np.int32))
        units = runs * history.n_arms // method.unit.n_arms
        warm = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], units, 0), method.cold())
        evidence = _Evidence(tally, warm, either_sign(method.model), np.zeros(shape, dtype=bool))
        points = unchecked(
            **{name: np.full((*shape, self.n), 0.5) for name in method.unit.parameter_names}
        )
        return Carried(evidence, points, None, no_findings(*shape) if method.diagnoses else None)

    def learn(self, state: Carried, kinds: Array, pulled: Array) -> Carried:
        tally = state.evidence.tally
        if (
            "initial" not in self.method.unit.parameter_names
        ):  # Then an arm is stationary until pulled.
            unseen = (kinds >= 0) & ((kinds >> 1) % LASTS == UNSEEN)
            kinds = namespace(kinds).where(unseen, 2 * UNSEEN + (kinds & 1), kinds)
        if not self.slots and tally.cell[..., -min(len(kinds), tally.cell.shape[-1])].max() >= 0:
            tally = tally.widened(bucket(tally.cell.shape[-1] + len(kinds), 64, factor=4))
        tally = scan(lambda tally, kind: (tally.add(kind), None), tally, kinds)[0]
        return state._replace(evidence=state.evidence._replace(tally=tally))

    def draw(self, state: Carried, due: Array, uniform: Array) -> Carried:
        if is_traced(state):
            return _draw(self, state, due, uniform)
        tally = state.evidence.tally
        # A learner that the first release saved holds more draws than `n`, until it refits here.
        state = state._replace(points=apply(lambda x: x[..., : self.n], state.points))
        pulls = max((tally.bad + tally.good).sum(axis=-1).max(), 2**16)
        with float64():
            refits = replace(self, most_pulls=most_pulls(pulls))
            return jax.device_get(_draw(refits, state, due, uniform))

    def check(self, state: Carried, labels: Sequence[Any]) -> None:
        if len(lost := np.nonzero(state.evidence.lost)[0]):
            raise FitError(
                f"method '{self.method.name}' gave no usable draw for arm {labels[lost[0]]}; check "
                "that the prior returns probabilities, and gives these data a positive one"
            )


def _usable(draws: Arms) -> Array:
    return jnp.array([(x >= 0) & (x <= 1) for x in parameters(draws).values()]).all(axis=(0, -1))


@jax.jit
def _draw(refits: _Refits, state: Carried, due: Array, uniform: Array) -> Carried:
    method, evidence, width = refits.method, state.evidence, refits.method.unit.n_arms
    n_arms, runs = uniform.shape

    def by_unit(x: Array) -> Array:
        return x.swapaxes(0, 1).reshape(-1, width, *x.shape[2:])

    def by_arm(x: Array) -> Array:
        return x.reshape(runs, n_arms, *x.shape[2:]).swapaxes(0, 1)

    tally, keys = jax.tree.map(by_unit, evidence.tally), keys_from(by_unit(uniform)[:, 0])
    size, used = min(len(keys), max(_ARMS_AT_ONCE // width, 1)), tally.used.max(axis=1)

    def attempt(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        number, waiting, results = carry
        queue, count = jnp.argsort(jnp.where(waiting, used, 2**30)), waiting.sum()

        def refit_group(i: Array, new: Any) -> Any:
            units = queue[jnp.minimum(i * size + jnp.arange(size), count - 1)]
            mine, warm = jax.tree.map(lambda x: x[units], (tally, results[0]))
            fresh = jax.vmap(jax.random.fold_in, (0, None))(keys[units], number)
            group = Group(method.unit, mine, refits.most_pulls)
            warm, draws, found = method.refit(group, warm, fresh, number, refits.n)
            draws = jax.tree.map(partial(jnp.swapaxes, axis1=1, axis2=2), draws)
            found = found._replace(retried=jnp.full((size, width), number > 0))
            return jax.tree.map(
                lambda old, x: old.at[units].set(x.astype(old.dtype)), new, (warm, draws, found)
            )

        _, draws, found = results = jax.lax.fori_loop(0, -(-count // size), refit_group, results)
        return number + 1, waiting & (found.failing(FOR_ONE_DRAW) | ~_usable(draws)).any(1), results

    # Someone who chose the length of a refit gets that length.
    attempts = _ATTEMPTS if method.length == Length() else 1
    before = state.points, state.diagnostics or no_findings(n_arms, runs)
    first = 0, due.repeat(n_arms // width), (evidence.warm, *jax.tree.map(by_unit, before))
    warm, *after = jax.lax.while_loop(lambda c: (c[0] < attempts) & c[1].any(), attempt, first)[2]
    draws, found = jax.tree.map(by_arm, after)
    found = found._replace(two_modes=found.two_modes & evidence.either_sign[:, None])
    evidence = evidence._replace(warm=warm, lost=evidence.lost | ~_usable(draws))
    return Carried(evidence, draws, None, state.diagnostics and found)
