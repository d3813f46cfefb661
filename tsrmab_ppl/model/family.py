"""The two kinds of arm, behind one interface.

A *family* says how its parameters explain a history, and how they play a round. Priors, methods,
checks, forecasts and backtests are written once, against this. `ManyStates` is `chains.py` itself.
`TwoStates` gives the same answers from closed forms, in which a belief is one number, P(good).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import ClassVar, Protocol, cast

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..base.arrays import Array, Floats, Ints, Mask, blocks, draw_dirichlet, padded_length
from ..base.checks import as_numbers, as_probabilities, require, require_type, some, type_name
from . import belief as two_state
from . import chains as general
from .arms import (
    PARAMETER_DIMS,
    Arms,
    DriftingArms,
    Kind,
    Parameters,
    as_arms,
    assembled,
    chains_of,
    in_order_of,
    initial_belief,
    parameters,
    shape_of,
)
from .chains import NO_READING, Belief, Chains
from .entry import start_of_episodes, with_observed_start
from .forward_filter import belief_after, needs_filter, predicted_readings
from .history import (
    History,
    StateSet,
    action_labels,
    arm_labels,
    rounds_of,
    rounds_played,
    times_of,
    with_n_actions,
)
from .likelihood import Readings, log_likelihood_by_arm, readings_of
from .memory import memory_before_readings, memory_in_round, state_probability
from .moves import moves_of, states_in_round
from .state_labels import StateOrder
from .tabular_arms import (
    TabularArms,
    as_distributions,
    chains_of_tabular,
    has_start,
    in_state_order,
    require_shape_of_transitions,
    with_final_states,
)
from .tabular_history import AnyHistory, as_log, require_states

FINAL_STATES_ARE_SEEN = (
    "a final state must be seen, and these are hidden; drop final, and give the moves out of that "
    "state a probability of 0 in the prior"
)

_COUNTED_AT_ONCE = 2**16
_FILTERED_AT_ONCE = 2**23
"""Pairs of a draw and a reading. A filter loops over steps, so it needs larger blocks."""


class Family(Protocol[Kind]):
    reading_name: ClassVar[str]
    """In ArviZ's groups."""
    expected: ClassVar[str]
    """What a prior must return."""

    def parameters_in(self, result: object) -> Kind:
        """From what a user's prior or method returns. It may be traced."""

    def checked(self, name: str, arms: Kind) -> Kind:
        """In NumPy, and refused unless they are probabilities."""

    def n_readings(self, arms: Kind) -> int:
        """How many values a reading can have."""

    def chains(self, arms: Kind, n_actions: int) -> Chains:
        """The general form, for a history with this many actions."""

    def by_state(self, belief: Array) -> Belief:
        """A belief in the general form."""

    # Whole histories.

    def readings_for(self, arms: Kind, history: History) -> Readings:
        """The data, in the quickest form that suffices for such arms. Only their shapes matter."""

    def log_likelihood(self, arms: Kind, history: History) -> Floats:
        """By arm."""

    def predictions(
        self, draws: Kind, history: History, values: Int[np.ndarray, "value reading"]
    ) -> Iterator[Float[Array, "draw value reading"]]:
        """P(each reading has each of these `values` | those before), for some draws at a time."""

    def mean_readings(self, draws: Kind, history: History) -> Float[Array, "draw reading"]:
        """E[each reading | those before it]."""

    def belief_in_round(self, arms: Kind, history: History, episode: int, round_: int) -> Array:
        """For a round that has no pulls yet, and nothing after it."""

    def with_observed_start(
        self, arms: Kind, history: History, rng: np.random.Generator | None
    ) -> Kind:
        """With `initial` from the history's first readings: a draw, or without `rng` the mean."""

    # One round, for arms and beliefs by (*batch, arm).

    def update(self, arms: Kind, belief: Array, reading: Ints) -> tuple[Array, Floats]:
        """The belief after a reading, and that reading's probability."""

    def advance(self, arms: Kind, belief: Array, action: Ints) -> Array:
        """The belief in the next round."""

    def restart(self, arms: Kind, belief: Array) -> Array:
        """The belief after a reset."""

    def reading_distribution(self, arms: Kind, belief: Array) -> Float[Array, "... value"]: ...

    def draw(self, arms: Kind, belief: Array, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Each arm's state, and what it shows if it is read."""

    def moves_from(self, arms: Kind, state: Ints, action: Ints) -> Array:
        """`advance`, from a known state."""


def family_of(history: History) -> Family:
    return ManyStates(history.state_set) if history.state_set else TWO_STATES


@dataclass(frozen=True)
class TwoStates:
    reading_name: ClassVar[str] = "reward"
    expected: ClassVar[str] = "Arms with one probability per arm"

    def parameters_in(self, result: object) -> Arms:
        if not isinstance(result, Arms):
            raise ValueError(f"it returned {type_name(result)}")
        return result

    def checked(self, name: str, arms: Arms) -> Arms:
        return as_arms(name, arms)

    def n_readings(self, arms: Arms) -> int:
        return 2

    def chains(self, arms: Arms, n_actions: int) -> Chains:
        return chains_of(arms, n_actions=n_actions)

    def by_state(self, belief: Array) -> Belief:
        return np.stack([1 - belief, belief], axis=-1)

    def readings_for(self, arms: Arms, history: History) -> Readings:
        require_chain_for_each_action(arms, history)
        return readings_of(history, arms.noisy, drifts=isinstance(arms, DriftingArms))

    def log_likelihood(self, arms: Arms, history: History) -> Floats:
        require_chain_for_each_action(arms, history)
        return log_likelihood_by_arm(arms, history)

    def predictions(self, draws: Arms, history: History, values: np.ndarray) -> Iterator[Array]:
        memory = memory_before_readings(history)
        arm = history.readings.arm
        at_once = _FILTERED_AT_ONCE if needs_filter(draws) else _COUNTED_AT_ONCE
        for block in blocks(len(draws.p01), at_once // max(len(arm), 1)):
            if needs_filter(draws):
                p_good = predicted_readings(draws[block], history)[:, None]
                yield np.where(values, p_good, 1 - p_good)
            else:
                yield state_probability(draws[block][:, arm[None]], memory, values)

    def mean_readings(self, draws: Arms, history: History) -> Array:
        return predicted_readings(draws, history)

    def belief_in_round(self, arms: Arms, history: History, episode: int, round_: int) -> Floats:
        return belief_after(arms, history, memory_in_round(history, episode, round_))

    def with_observed_start(
        self, arms: Arms, history: History, rng: np.random.Generator | None
    ) -> Arms:
        return with_observed_start(arms, history, rng)

    def update(self, arms: Arms, belief: Floats, reading: Ints) -> tuple[Floats, Floats]:
        return two_state.condition(arms, belief, reading)

    def advance(self, arms: Arms, belief: Floats, action: Ints) -> Floats:
        return two_state.next_belief(arms, belief, action)

    def restart(self, arms: Arms, belief: Floats) -> Floats:
        return initial_belief(arms)

    def reading_distribution(self, arms: Arms, belief: Floats) -> Array:
        return self.by_state(two_state.reads_good(arms, belief))

    def draw(self, arms: Arms, belief: Floats, rng: np.random.Generator) -> tuple[Mask, Mask]:
        state = rng.random(belief.shape) < belief
        if not arms.noisy:
            return state, state
        return state, rng.random(belief.shape) < two_state.reads_good(arms, state)

    def moves_from(self, arms: Arms, state: Ints, action: Ints) -> Floats:
        return two_state.next_belief(arms, state, action)


TWO_STATES = TwoStates()


def require_chain_for_each_action(arms: Arms, history: History) -> None:
    """Arms that no pull changes suit any actions."""
    if arms.active_p01 is not None and arms.n_actions < history.n_actions:
        raise ValueError(
            f"the history has {history.n_actions} actions ({some(action_labels(history))}), but "
            f"the prior or the arms have chains for {arms.n_actions}. HierarchicalPrior and "
            "BetaPrior learn one for each; your own Arms need other_actions="
        )


@dataclass(frozen=True)
class ManyStates:
    states: StateSet = field(default_factory=StateSet)

    reading_name: ClassVar[str] = "observed"
    expected: ClassVar[str] = "transitions shaped (arm, action, state, next state), or tabular.Arms"

    def parameters_in(self, result: object) -> Chains:
        if isinstance(result, TabularArms):
            arms = in_state_order("its result", result, StateOrder(self.states.names))
            chains = chains_of_tabular(arms)
            chains = chains if has_start(arms) else replace(chains, initial=None)
        elif isinstance(result, np.ndarray | jax.Array):
            require_shape_of_transitions("its result", result.shape)
            chains = Chains(result, None, None, result.shape[-4])
        else:
            raise ValueError(f"it returned {type_name(result)}")
        if self.states.final and chains.emissions is not None:
            raise ValueError(FINAL_STATES_ARE_SEEN)
        return replace(chains, transitions=with_final_states(chains.transitions, self.states.final))

    def checked(self, name: str, arms: Chains) -> Chains:
        """A parameter that is the same for all arms is kept once."""
        arm_axis = len(shape_of(arms)) - 1
        checked = {}
        for parameter, values in parameters(arms).items():
            values = np.asarray(values, float)
            of_first_arm = values.take([0], axis=arm_axis)
            values = of_first_arm if (values == of_first_arm).all() else values
            what = name if parameter == "transitions" else f"{parameter} in {name}"
            axes = ["arm", *PARAMETER_DIMS[parameter][:-1]]
            checked[parameter] = as_distributions(what, values, axes)
        return assembled(checked, arms.n_arms)

    def n_readings(self, arms: Chains) -> int:
        return arms.n_readings

    def chains(self, arms: Chains, n_actions: int) -> Chains:
        return arms

    def by_state(self, belief: Array) -> Belief:
        return belief

    def readings_for(self, arms: Chains, history: History) -> Readings:
        require_states(history, arms.n_readings)
        history = with_n_actions(history, arms.n_actions)
        if arms.initial is None:
            return moves_of(history, arms.n_states)
        return rounds_of(history, padded_length(rounds_played(history)))

    def log_likelihood(self, arms: Chains, history: History) -> Floats:
        require_states(history, arms.n_readings)
        history = with_n_actions(history, arms.n_actions)
        return general.log_marginals(arms, rounds_of(history, rounds_played(history))).sum(axis=0)

    def _distributions(
        self, draws: Chains, history: History
    ) -> Iterator[Float[Array, "draw reading value"]]:
        rounds = rounds_of(history, rounds_played(history))
        time, arm = times_of(history.readings, history), history.readings.arm
        cells_a_draw = rounds.reading.size * max(draws.n_states, draws.n_readings)
        for block in blocks(len(draws.transitions), _FILTERED_AT_ONCE // cells_a_draw):
            _, predicted = general.forward(draws[block], rounds, attrgetter("predicted"))
            yield general.reading_distribution(draws[block], predicted)[time, :, arm].swapaxes(0, 1)

    def predictions(self, draws: Chains, history: History, values: np.ndarray) -> Iterator[Array]:
        reading = np.arange(len(history.readings.arm))
        return (by_value[:, reading, values] for by_value in self._distributions(draws, history))

    def mean_readings(self, draws: Chains, history: History) -> Array:
        values = np.arange(draws.n_readings)
        return np.concatenate([p @ values for p in self._distributions(draws, history)])

    def belief_in_round(self, arms: Chains, history: History, episode: int, round_: int) -> Belief:
        if arms.emissions is None:
            return states_in_round(arms, history, episode, round_)
        if episode == history.shape[0]:
            return general.first_belief(arms)
        start = episode * history.shape[1]
        rounds = rounds_of(history, start + round_ + 1)
        earlier = jax.tree.map(lambda by_round: by_round[start:-1], rounds)
        belief = general.first_belief(arms)
        if round_:
            belief, _ = general.forward(arms, earlier, lambda step: None)
        return general.update(arms, belief, rounds.reading[-1])[0]

    def with_observed_start(
        self, arms: Chains, history: History, rng: np.random.Generator | None
    ) -> Chains:
        weights = start_of_episodes(history, arms.n_states)
        weights = np.broadcast_to(weights, (*shape_of(arms), arms.n_states))
        mean = weights / weights.sum(axis=-1, keepdims=True)
        return replace(arms, initial=mean if rng is None else draw_dirichlet(weights, rng))

    def update(self, arms: Chains, belief: Belief, reading: Ints) -> tuple[Belief, Floats]:
        return general.update(arms, belief, reading)

    def advance(self, arms: Chains, belief: Belief, action: Ints) -> Belief:
        return general.advance(arms, belief, action)

    def restart(self, arms: Chains, belief: Belief) -> Belief:
        """No reset ends a final state."""
        stays = belief * np.isin(np.arange(arms.n_states), self.states.final)
        return stays + (1 - stays.sum(axis=-1, keepdims=True)) * general.first_belief(arms)

    def reading_distribution(self, arms: Chains, belief: Belief) -> Array:
        return general.reading_distribution(arms, belief)

    def draw(self, arms: Chains, belief: Belief, rng: np.random.Generator) -> tuple[Ints, Ints]:
        state = general.draw_states(np.asarray(belief), rng.random(belief.shape[:-1]))
        return state, general.readings_from(arms, state, rng)

    def moves_from(self, arms: Chains, state: Ints, action: Ints) -> Belief:
        return general.moves_from(arms, state, action)


def log_likelihood(arms: Arms | TabularArms, history: AnyHistory) -> Floats:
    """log P(each arm's readings | parameters, times of the pulls); -inf where impossible.

    The result is a float64 NumPy array by (*batch, arm). Under `jit` or `grad` it is a JAX array in
    the caller's precision. Tabular arms without emissions take each first reading as given.
    """
    log = as_log(history)
    checked: Parameters
    if log.state_set:
        require_type("arms", arms, TabularArms, "tabular.Arms, as the history is tabular")
        is_seen = cast(TabularArms, arms).emissions is None
        chains = ManyStates(log.state_set).parameters_in(arms)
        checked = replace(chains, initial=None) if is_seen else chains
    else:
        checked = as_arms("arms", cast(Arms, arms))
    if checked.n_arms != log.n_arms:
        raise ValueError(f"arms has {checked.n_arms} arms but history has {log.n_arms}")
    if isinstance(checked, Arms):
        checked = in_order_of("arms", checked, arm_labels(log))
    return family_of(log).log_likelihood(checked, log)


def next_belief(
    arms: Arms | TabularArms,
    belief: ArrayLike | None = None,
    readings: ArrayLike | None = None,
    pulled: ArrayLike | None = None,
) -> np.ndarray:
    """A step of the filter, for a learner of your own: take in `readings`, and then move.

    Args:
        arms: Of either kind, with any axes of draws first.
        belief: P(good) by arm, or for tabular arms a distribution by (arm, state). By default, that
            of an episode's first round.
        readings: By arm, with NaN where there is none.
        pulled: A mask by arm, or their actions. Without it there is no move, and the result is for
            this same round.
    """
    checked = chains_of_tabular(arms) if isinstance(arms, TabularArms) else as_arms("arms", arms)
    family = cast(Family, TWO_STATES if isinstance(checked, Arms) else ManyStates())
    start = initial_belief(checked) if isinstance(checked, Arms) else general.first_belief(checked)
    now = start if belief is None else as_probabilities("belief", belief)
    n_axes = start.ndim - len(shape_of(checked)) + 1
    if now.shape[-n_axes:] != start.shape[-n_axes:]:
        raise ValueError(f"belief must end in the shape {start.shape[-n_axes:]}, not {now.shape}")

    def by_arm(name: str, values: object, n_values: int, may_lack: bool) -> np.ndarray:
        numbers = as_numbers(name, values)
        if numbers.shape[-1:] != (checked.n_arms,):
            raise ValueError(f"{name} needs a value for each of {checked.n_arms} arms")
        is_valid = np.isin(numbers, range(n_values)) | (np.isnan(numbers) & may_lack)
        require(name, numbers, is_valid, f"a whole number from 0 to {n_values - 1}")
        return np.nan_to_num(numbers, nan=NO_READING).astype(int)

    if readings is not None:
        shown = by_arm("readings", readings, family.n_readings(checked), may_lack=True)
        now, _ = family.update(checked, now, shown)
    if pulled is not None:
        now = family.advance(
            checked, now, by_arm("pulled", pulled, checked.n_actions, may_lack=False)
        )
    return np.array(now)
