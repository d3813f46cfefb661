"""The parameters of a system of arms."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base.arrays import Array, Floats, is_traced, namespace
from ..base.checks import as_probabilities, require, require_type
from ..base.display import MOST_ROWS, card
from ..base.labels import Labels, by_label, is_default, label_text, like, rows_by_label
from ..base.source_digests import ADDED_FIELD
from .chains import Chains

ERRORS = ("false_good", "false_bad")
PARAMETERS = ("p01", "p11", "active_p01", "active_p11", "initial", *ERRORS)


@dataclass(frozen=True, eq=False)
class Arms:
    """Two-state Markov chains, one per arm. The arm axis is last; batch axes may precede it.

    Attributes:
        p01: P(good next | bad now) while the arm rests.
        p11: P(good next | good now) while the arm rests.
        active_p01: The same after a pull. None means that pulls change nothing.
        active_p11: Given together with `active_p01`.
        initial: P(good) in an episode's first round. None means `stationary`.
        false_good: P(read good | bad). None for both error rates means that readings are exact.
        false_bad: P(read bad | good). If only one of the two is given, the other is 0.
        other_actions: With several actions, a pair like (active_p01, active_p11) for each after the
            first. A prior's sites for action 2 are `active2_p01` and `active2_p11`.

    If parameters are pandas Series, the first sets the order of the arms. The others, and any
    `belief` or `available` that later goes with these arms, are matched to it by label.
    """

    p01: Floats
    p11: Floats
    active_p01: Floats | None = None
    active_p11: Floats | None = None
    initial: Floats | None = None
    false_good: Floats | None = None
    false_bad: Floats | None = None
    other_actions: tuple[tuple[Floats, Floats], ...] | None = field(
        default=None, kw_only=True, metadata=ADDED_FIELD
    )

    if TYPE_CHECKING:
        # The constructor takes any array-like, and the fields then hold arrays.
        def __init__(
            self,
            p01: ArrayLike,
            p11: ArrayLike,
            active_p01: ArrayLike | None = None,
            active_p11: ArrayLike | None = None,
            initial: ArrayLike | None = None,
            false_good: ArrayLike | None = None,
            false_bad: ArrayLike | None = None,
            *,
            other_actions: Sequence[tuple[ArrayLike, ArrayLike]] | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        if (self.active_p01 is None) != (self.active_p11 is None):
            raise ValueError("active_p01 and active_p11 must be given together, or neither")
        if self.other_actions and self.active_p01 is None:
            raise ValueError("other_actions come after action 1, so give active_p01 and active_p11")
        given: dict[str, Any] = parameters(self)
        if labelled := [x for x in given.values() if isinstance(x, pd.Series | pd.DataFrame)]:
            given = {name: _in_order(name, x, labelled[0]) for name, x in given.items()}
            object.__setattr__(self, "_labels", _labels_in(labelled[0]))
        if given.keys() & ERRORS:
            given |= {name: 0.0 for name in ERRORS if name not in given}
        can_check = not is_traced(given)
        arrays: dict[str, Array] = {
            name: as_probabilities(name, values) if can_check else jnp.asarray(values)
            for name, values in given.items()
        }
        shape = _common_shape({name: values.shape for name, values in arrays.items()})
        full = {name: namespace(x).broadcast_to(x, shape) for name, x in arrays.items()}
        vars(self).update(_fields(full))
        if can_check:
            _require_well_defined(self)

    @property
    def n_arms(self) -> int:
        return self.p01.shape[-1]

    @property
    def n_actions(self) -> int:
        """With rest."""
        return 2 + len(self.other_actions or ())

    @property
    def noisy(self) -> bool:
        """Whether the error rates of readings are given."""
        return self.false_good is not None

    @property
    def stationary(self) -> Floats:
        """The long-run P(good) of an arm at rest; `initial` for an arm that never moves."""
        return long_run(self.p01, self.p11, 0.5 if self.initial is None else self.initial)

    def __repr__(self) -> str:
        if not hasattr(self.p01, "shape") or self.p01.size <= MOST_ROWS:
            return f"Arms({', '.join(f'{name}={x!r}' for name, x in parameters(self).items())})"
        return f"Arms({', '.join(parameters(self))}; shape {self.p01.shape})"

    def _repr_html_(self) -> str:
        """Over any batch axes, the means."""
        means = {
            name: np.reshape(values, (-1, self.n_arms)).mean(axis=0)
            for name, values in parameters(self).items()
        }
        facts = {"shape": self.p01.shape, "table": "means"} if self.p01.ndim > 1 else {}
        return card("Arms", facts, pd.DataFrame(means, pd.Index(labels_of(self), name="arm")))

    def __getitem__(self, index: Any) -> Arms:  # noqa: ANN401  # Any index that NumPy takes.
        """Index every parameter alike: `draws[0]` is the first draw, `arms[..., :2]` two arms."""
        return map_parameters(lambda values: values[index], self)


Parameters: TypeAlias = Arms | Chains
"""Of either kind of arm. Two states have a form of their own, in which formulas are quick."""

Kind = TypeVar("Kind", bound=Parameters)

PARAMETER_DIMS = {
    "transitions": ("action", "state", "next_state"),
    "emissions": ("state", "reading"),
    "initial": ("state",),
}
"""The parameters of `Chains`, and their axes after that of the arms. Those of `Arms` have none."""


class Drift(NamedTuple):
    """A change over the rounds that all arms share."""

    shift: Float[Array, "*batch round"]
    """What is added to the logits of the move out of each round. It is 0 in the last."""
    scales: Float[Array, "*batch scale"]
    """Of its prior, which says how it goes on."""
    shocks: Float[Array, "*batch round"]
    """The part of it that passes with its round."""

    @property
    def trend(self) -> Float[Array, "*batch round"]:
        """The shift against that of the average round."""
        return self.shift - self.shift.mean(axis=-1, keepdims=True)


class DriftingArms(Arms):
    """Arms as they are in the last round of a history, with the `drift` that led there.

    What looks back at the history uses the drift. What looks only at the present needs no change.
    """

    drift: Drift

    def __getitem__(self, index: Any) -> Arms:  # noqa: ANN401  # Any index that NumPy takes.
        indices = index if isinstance(index, tuple) else (index,)
        of_batch = () if indices[0] is Ellipsis else indices[: self.p01.ndim - 1]
        return with_drift(at_present(self)[index], Drift(*(x[of_batch] for x in self.drift)))


def with_drift(arms: Arms, drift: Drift) -> DriftingArms:
    drifting = object.__new__(DriftingArms)
    vars(drifting).update(vars(arms), drift=drift)
    return drifting


def at_present(arms: Kind) -> Kind:
    """Without any drift."""
    return cast(Kind, unchecked(**parameters(arms))) if isinstance(arms, DriftingArms) else arms


def _require_well_defined(arms: Arms) -> None:
    if arms.noisy:
        total = np.add(*error_rates(arms))
        require("false_good + false_bad", total, total < 1, "below 1, or readings tell nothing")
    never_moves = _switching_rate(arms.p01, arms.p11) == 0
    if arms.initial is None and np.any(never_moves):
        raise ValueError(
            f"arm {np.argwhere(never_moves)[0][-1]} has p01=0 and p11=1, so it has no stationary "
            "distribution to start from; give `initial`"
        )


def _common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Scalars and batch axes broadcast. The arm axis must match."""
    listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
    widths = {shape[-1] for shape in shapes.values() if shape}
    if len(widths) > 1 or 0 in widths:
        raise ValueError(f"every parameter needs one value per arm on its last axis, but {listed}")
    try:
        return np.broadcast_shapes((1,), *shapes.values())
    except ValueError:
        raise ValueError(f"the parameters' batch axes do not match: {listed}") from None


def _switching_rate(p01: Floats, p11: Floats) -> Floats:
    return p01 + (1 - p11)


def long_run(p01: Floats, p11: Floats, if_frozen: Floats | float) -> Floats:
    """A chain's stationary P(good), p01 / (p01 + 1 - p11); `if_frozen` where p01=0 and p11=1."""
    xp = namespace(p01, p11, if_frozen)
    rate = _switching_rate(p01, p11)
    return xp.where(rate > 0, p01 / xp.where(rate > 0, rate, 1), if_frozen)


def initial_belief(arms: Arms) -> Floats:
    """P(good) in the first round of an episode."""
    return arms.stationary if arms.initial is None else arms.initial


def active_chain(arms: Arms, action: Array | None = None) -> tuple[Floats, Floats]:
    """P(good next) after a pull of a bad arm, and of a good one. By default a pull is action 1."""
    if arms.active_p01 is None or arms.active_p11 is None:
        return arms.p01, arms.p11
    after_bad, after_good = arms.active_p01, arms.active_p11
    if action is None:
        return after_bad, after_good
    where = namespace(after_bad, action).where
    for number, (p01, p11) in enumerate(arms.other_actions or (), start=2):
        after_bad = where(action == number, p01, after_bad)
        after_good = where(action == number, p11, after_good)
    return after_bad, after_good


def chain_names(action: int) -> tuple[str, str]:
    """Of the two parameters of an action other than rest."""
    prefix = "active" if action == 1 else f"active{action}"
    return f"{prefix}_p01", f"{prefix}_p11"


def under_one_action(arms: Arms, action: int) -> Arms:
    """Arms with two actions, whose pull is this one."""
    chain = dict(zip(chain_names(1), active_chain(arms, np.array(action)), strict=True))
    return unchecked(**{name: getattr(arms, name) for name in PARAMETERS} | chain)


def error_rates(arms: Arms) -> tuple[Floats | float, Floats | float]:
    """P(read good | bad) and P(read bad | good)."""
    if arms.false_good is None or arms.false_bad is None:
        return 0.0, 0.0
    return arms.false_good, arms.false_bad


def with_defaults(arms: Arms, noisy: bool = False) -> Arms:
    """The same arms with every default written out; the error rates only if given, or `noisy`."""
    values = [arms.p01, arms.p11, *active_chain(arms), initial_belief(arms)]
    if noisy or arms.noisy:
        zeros = namespace(arms.p01).zeros_like(arms.p01)
        values += [rate + zeros for rate in error_rates(arms)]
    return unchecked(**dict(zip(PARAMETERS, values, strict=False)))


def parameters(arms: Parameters) -> dict[str, Array]:
    """The parameters that were given, by name."""
    names = PARAMETER_DIMS if isinstance(arms, Chains) else PARAMETERS
    given = {name: values for name in names if (values := getattr(arms, name)) is not None}
    for action, chain in enumerate(getattr(arms, "other_actions", None) or (), start=2):
        given |= dict(zip(chain_names(action), chain, strict=True))
    return given


def _fields(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `Arms`, from its `parameters`."""
    others: list[tuple[Floats, Floats]] = []
    while (names := chain_names(2 + len(others)))[0] in values:
        others.append((values[names[0]], values[names[1]]))
    return {name: values.get(name) for name in PARAMETERS} | {
        "other_actions": tuple(others) or None
    }


def checked_arms(values: Mapping[str, Any]) -> Arms:
    """The inverse of `parameters`, for two states."""
    return Arms(**_fields(values))


def assembled(values: Mapping[str, Array], n_arms: int) -> Any:  # noqa: ANN401  # Of either kind.
    """The inverse of `parameters`, unchecked."""
    if "transitions" not in values:
        return unchecked(**values)
    return Chains(values["transitions"], values.get("emissions"), values.get("initial"), n_arms)


def shape_of(arms: Parameters) -> tuple[int, ...]:
    """(*batch, arm)."""
    if isinstance(arms, Chains):
        return *arms.transitions.shape[:-4], arms.n_arms
    return arms.p01.shape


def quantities_of(arms: Parameters) -> Float[Array, "*batch arm quantity"]:
    """All of each arm's numbers in a row. If the arms share them all, there is one row."""
    n_axes = len(shape_of(arms))
    rows = [x.reshape(*x.shape[:n_axes], -1) for x in parameters(arms).values()]
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in rows))
    xp = namespace(*rows)
    return xp.concatenate([xp.broadcast_to(x, (*shape, x.shape[-1])) for x in rows], axis=-1)


def for_each_arm(arms: Parameters) -> dict[str, np.ndarray]:
    """`parameters`, with a view for every arm of any that they share."""
    shape = shape_of(arms)
    return {
        name: np.broadcast_to(values, (*shape, *values.shape[len(shape) :]))
        for name, values in parameters(arms).items()
    }


def of_some_arms(arms: Kind, chosen: slice | np.ndarray) -> Kind:
    if isinstance(arms, Arms):
        return cast(Kind, arms[..., chosen])
    batch = (slice(None),) * (len(shape_of(arms)) - 1)
    some = jax.tree.map(lambda x: x if x.shape[len(batch)] == 1 else x[(*batch, chosen)], arms)
    return replace(some, n_arms=len(np.arange(arms.n_arms)[chosen]))


def unchecked(**given: Floats | None) -> Arms:
    """`Arms` from values that the library itself computed."""
    arms = object.__new__(Arms)
    vars(arms).update(_fields(given))
    return arms


def map_parameters(function: Callable[[Floats], Floats], arms: Arms) -> Arms:
    """`function` applied to every parameter, and to any drift."""
    mapped = unchecked(**{name: function(values) for name, values in parameters(arms).items()})
    if isinstance(arms, DriftingArms):
        return with_drift(mapped, Drift(*map(function, arms.drift)))
    return mapped


def transposed(arms: Arms) -> Arms:
    """With the axes reversed, which puts the arm axis first."""
    return map_parameters(lambda values: values.T, arms)


def as_arms(name: str, arms: Arms) -> Arms:
    """Checked float64 `Arms`, also where `jit` or `vmap` built them without checks."""
    require_type(name, arms, Arms, "Arms(p01, p11)")
    checked = checked_arms(parameters(arms))
    if hasattr(arms, "_labels"):
        object.__setattr__(checked, "_labels", labels_of(arms))
    return with_drift(checked, arms.drift) if isinstance(arms, DriftingArms) else checked


def chains_of(arms: Arms, entry: str = "stationary", n_actions: int = 2) -> Chains:
    """Two-state arms in the general form, with at least `n_actions`. State 1 is the good one."""

    def rows(*p_good: Floats | float) -> np.ndarray:
        """From P(good) in each row."""
        by_row = np.stack(np.broadcast_arrays(arms.p01, *p_good)[1:], axis=-1)
        return np.stack([1 - by_row, by_row], axis=-1)

    false_good, false_bad = error_rates(arms)
    pulls = range(1, max(n_actions, arms.n_actions))
    by_action = [(arms.p01, arms.p11), *(active_chain(arms, np.array(action)) for action in pulls)]
    return Chains(
        transitions=np.stack([rows(*chain) for chain in by_action], axis=-3),
        emissions=rows(false_good, 1 - false_bad) if arms.noisy else None,
        initial=None if entry == "given" else rows(initial_belief(arms))[..., 0, :],
        n_arms=arms.n_arms,
    )


def require_two_actions(what: str, n_actions: int) -> None:
    """For the indices, simulators and learners that are quick because they assume it."""
    if n_actions > 2:
        raise ValueError(
            f"{what} is for two actions, rest and pull, and here there are {n_actions}. With "
            "several, use recommend or forecast with costs=, or tabular with the policy "
            "'lagrangian'"
        )


def as_system(name: str, arms: Arms) -> Arms:
    """Checked `Arms` without batch axes."""
    arms = at_present(as_arms(name, arms))
    require_two_actions("this use of two-state arms", arms.n_actions)
    if arms.p01.ndim != 1:
        raise ValueError(f"{name} must be one system, of shape (arms,), not {arms.p01.shape}")
    return arms


def _labels_in(values: pd.Series | pd.DataFrame) -> Labels:
    index = values.axes[-1]
    return range(len(index)) if is_default(index) else [label_text(label) for label in index]


def _in_order(name: str, values: object, first: pd.Series | pd.DataFrame) -> object:
    if type(values) is type(first):
        return like(name, values, first)
    return by_label(name, values, _labels_in(first))


def labels_of(arms: Arms) -> Labels:
    """The labels of the Series from which the user made `arms`, or else the arms' numbers."""
    return getattr(arms, "_labels", range(arms.n_arms))


def in_order_of(name: str, arms: Arms, labels: Labels) -> Arms:
    """`arms` in the order of `labels`, if they were made from Series that have those labels."""
    own = labels_of(arms)
    if isinstance(own, range) or set(own) != set(map(str, labels)):
        return arms
    return arms[..., rows_by_label(name, pd.Index(own), labels)]


def _flatten(arms: Arms) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Any]], bool | None]:
    has_others = True if arms.other_actions else None
    names = (*PARAMETERS, "other_actions") if has_others else PARAMETERS
    return [(jax.tree_util.GetAttrKey(name), getattr(arms, name)) for name in names], has_others


def _unflatten(_: bool | None, values: Iterable[Any]) -> Arms:
    arms = object.__new__(Arms)
    vars(arms).update(zip((*PARAMETERS, "other_actions"), values, strict=False))
    return arms


jax.tree_util.register_pytree_with_keys(Arms, _flatten, _unflatten)
jax.tree_util.register_pytree_node(
    DriftingArms,
    lambda arms: ((at_present(arms), arms.drift), None),
    lambda _, parts: with_drift(*parts),
)
