"""The built-in priors of tabular arms.

Such a prior is a NumPyro program from the number of arms to their transitions, or to
`tabular.Arms` if it has emissions or a start too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.checks import as_count, check_cells, require
from ..base.labels import Labels
from ..base.source_digests import ADDED_FIELD
from ..model.actions import an_action, as_n_actions
from ..model.history import History
from ..model.program import Prior, for_arms
from ..model.state_labels import StateOrder, warn_if_unmatched
from ..model.tabular_arms import TabularArms, Transitions, as_distributions, as_n_states
from ..model.tabular_history import state_set_of
from .covariates import Design, TakesCovariates, require_rows, with_matched_covariates
from .hierarchical import LOC_SD
from .options import EqualByContent

_SPAN_OF_SCALE = 5.0
"""The sum of the scales of the rises. A half-normal has a mean of 0.8 of its scale."""
_ERROR_SHAPES = (1.0, 2.0)
"""Of twice the chance that a state is misread, as for two states. Small rates are the likelier."""


@dataclass(frozen=True, eq=False)
class DirichletPrior(EqualByContent):
    """Every row of every transition matrix is Dirichlet, independently.

    Attributes:
        concentration: A positive number, or an array that broadcasts to (arm, action, state, next
            state). It acts as that many transitions seen before the data, and a 0 marks a move
            that cannot happen. Labels on its states are matched to a history's.
        n_actions: With rest.
    """

    n_states: int
    concentration: ArrayLike = 1.0
    _: KW_ONLY
    n_actions: int = field(default=2, metadata=ADDED_FIELD)

    def __post_init__(self) -> None:
        vars(self).update(n_actions=as_n_actions(self.n_actions))
        n_states = as_n_states(self.n_states)
        order = StateOrder()
        values = order.matrices("concentration", self.concentration)
        is_valid = np.isfinite(values) & (values >= 0)
        require("concentration", values, is_valid, "positive and finite, or 0")
        if not np.atleast_1d(values).any(axis=-1).all():
            raise ValueError("concentration must be positive for some next state in every row")
        full_shape = *values.shape[-4:-3], self.n_actions, n_states, n_states
        last_axes = zip(reversed(values.shape), reversed(full_shape), strict=False)
        if values.ndim > 4 or any(size not in (1, full) for size, full in last_axes):
            raise ValueError(
                f"concentration must broadcast to (arm, {self.n_actions}, {n_states}, {n_states}), "
                f"and has shape {values.shape}"
            )
        vars(self).update(n_states=n_states, concentration=values if values.ndim else float(values))
        vars(self).update(_state_names=order.names)

    def __call__(self, n_arms: int) -> Array:
        concentration = concentrations(self, n_arms)
        if concentration.all():
            with numpyro.plate("arm", n_arms):
                rows = dist.Dirichlet(jnp.asarray(concentration))
                return numpyro.sample("transitions", rows.to_event(2))
        # A Dirichlet row is independent Gamma weights, divided by their sum.
        possible = concentration.nonzero()
        weights = numpyro.sample("weights", dist.Gamma(concentration[possible]).to_event())
        by_move = jnp.zeros(concentration.shape).at[possible].set(weights)
        return numpyro.deterministic("transitions", by_move / by_move.sum(axis=-1, keepdims=True))


def labels_of_prior(prior: Prior) -> tuple[str, ...] | None:
    prior = prior.prior if isinstance(prior, HiddenPrior) else prior
    return vars(prior).get("_state_names") if isinstance(prior, DirichletPrior) else None


def prior_in_order(prior: Prior, order: StateOrder) -> Prior:
    """With its states in that order, if it was made with labels."""
    if type(prior) is HiddenPrior:
        return prior.in_order(order)
    if not (isinstance(prior, DirichletPrior) and (names := labels_of_prior(prior))):
        return prior
    places = order.places("concentration", pd.Index(names))
    values = np.asarray(prior.concentration)
    square = np.broadcast_to(values, (*values.shape[:-2], prior.n_states, prior.n_states))
    ordered = replace(prior, concentration=square[..., places, :][..., places])
    vars(ordered).update(_state_names=order.names)
    return ordered


@for_arms.register(DirichletPrior)
def _with_states_in_order(prior: DirichletPrior, history: History) -> Prior:
    names = state_set_of(history).names
    warn_if_unmatched("concentration", labels_of_prior(prior), names)
    return prior_in_order(prior, StateOrder(names))


def concentrations(prior: DirichletPrior, n_arms: int) -> Transitions:
    values = np.asarray(prior.concentration)
    if values.ndim == 4 and len(values) not in (1, n_arms):
        raise ValueError(f"concentration is for {len(values):,} arms, not {n_arms:,}")
    shape = n_arms, prior.n_actions, prior.n_states, prior.n_states
    check_cells("the transitions", *shape)
    return np.broadcast_to(values, shape)


def require_possible(
    concentration: Transitions,
    counts: Transitions,
    arms: Labels,
    actions: Sequence[str],
    states: Labels,
) -> None:
    """Refuse `counts` of a move that has a concentration of 0."""
    if concentration.all() or not len(at := np.argwhere((counts > 0) & (concentration == 0))):
        return
    arm, action, state, next_state = at[0]
    raise ValueError(
        f"arm {arms[arm]} moved from the state {states[state]!r} to {states[next_state]!r} "
        f"after {an_action(actions, action)}, but a concentration of 0 says that it cannot"
    )


@dataclass(frozen=True, eq=False)
class HierarchicalPrior(TakesCovariates, EqualByContent):
    """Arms vary about a population that is learned, so those with little data borrow from the rest.

    Each row is the softmax of `loc + scale * offset`. The population has a `loc` ~ Normal(0, 1.5)
    for each action, state and next state, and one `scale` ~ HalfNormal(1). An arm's `offset` is
    standard normal.

    Attributes:
        covariates: As for the two-state `HierarchicalPrior`. They shift each arm's logits. With
            covariates, even with no columns, a pull adds an effect to the arm's own logits at rest,
            and arms vary in that effect by an `effect_scale` of its own.
        n_actions: With rest.
    """

    n_states: int
    _: KW_ONLY
    covariates: pd.DataFrame | None = field(default=None, repr=False, metadata=ADDED_FIELD)
    n_actions: int = field(default=2, metadata=ADDED_FIELD)

    def __post_init__(self) -> None:
        vars(self).update(
            n_states=as_n_states(self.n_states), n_actions=as_n_actions(self.n_actions)
        )
        self._check_covariates()

    def __call__(self, n_arms: int) -> Array:
        require_rows(self.design, n_arms)
        shape = self.n_actions, self.n_states, self.n_states
        loc = numpyro.sample("loc", dist.Normal(0, LOC_SD).expand(shape).to_event())
        scale = numpyro.sample("scale", dist.HalfNormal(1))
        with numpyro.plate("arm", n_arms):
            offset = numpyro.sample("offset", dist.Normal().expand(shape).to_event())
        if self.design is None:
            return jax.nn.softmax(loc + scale * offset)

        # From here on the first matrix is that at rest, and the others are the actions' effects.
        is_effect = np.arange(self.n_actions)[:, None, None] > 0
        scales = jnp.where(is_effect, numpyro.sample("effect_scale", dist.HalfNormal(1)), scale)
        own = scales * offset + self._sample_shifts(self.design)
        return jax.nn.softmax(loc + own[:, :1] + is_effect * own)

    def _sample_shifts(self, design: Design) -> Array | float:
        """What its covariates add to each arm's logits at rest, and to the effect of a pull.

        Half of a slope's variance is shared by all rows, and so draws an arm toward a state
        wherever it is. A covariate has one scale at rest and one for each effect.
        """
        if not design.terms:
            return 0.0
        n_terms, n_states = len(design.terms), self.n_states
        scale_shape = design.covariate.max() + 1, self.n_actions
        scale = numpyro.sample("slope_scale", dist.HalfNormal(1).expand(scale_shape).to_event())
        offset_shape = n_terms, self.n_actions, 1 + n_states, n_states
        offset = numpyro.sample("slope_offset", dist.Normal().expand(offset_shape).to_event())
        of_all_rows, of_each_row = offset[:, :, :1], offset[:, :, 1:]
        slope = scale[design.covariate, :, None, None] * (of_all_rows + of_each_row) / 2**0.5

        toward = slope.mean(axis=2)  # By (term, rest or effect, next state).
        toward = jnp.tensordot(design.contrast, toward - toward.mean(axis=-1, keepdims=True), 1)
        for action in range(self.n_actions):
            numpyro.deterministic(slope_site(action), toward[:, action])
        return jnp.tensordot(design.matrix, slope, 1)


def slope_site(action: int) -> str:
    return ("rest_slope", "effect_slope", f"effect{action}_slope")[min(action, 2)]


TabularHierarchicalPrior = HierarchicalPrior
for_arms.register(HierarchicalPrior, with_matched_covariates)


@dataclass(frozen=True, eq=False)
class HiddenPrior(EqualByContent):
    """The states are hidden. All arms share one matrix of emissions, and one start.

    The start is Dirichlet(1, ..., 1). Emissions that are learned keep the states in order:

    - By default a reading is a state's label, and is right with a chance above a half. The chance
      of a wrong one is half of a Beta(1, 2), shared out among the other labels uniformly.
    - With `n_readings`, readings are a scale, such as 0 to 4. A higher state is likelier to pass
      each point of the scale that it reaches, and so its readings are stochastically larger.

    Attributes:
        prior: Of the transitions: `DirichletPrior`, `HierarchicalPrior` or your own function.
        emissions: P(reading | state) by (state, reading), if that is known.
        n_readings: The number of points on the scale.
    """

    prior: Prior
    emissions: ArrayLike | None = None
    _: KW_ONLY
    n_readings: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.prior) or isinstance(self.prior, type | HiddenPrior):
            raise ValueError(
                "HiddenPrior takes a prior of the transitions, such as DirichletPrior(3), not "
                f"{self.prior!r}"
            )
        if self.n_readings is not None:
            if self.emissions is not None:
                raise ValueError(
                    "n_readings is for emissions that are learned; drop one of the two"
                )
            vars(self).update(n_readings=as_count("n_readings", self.n_readings, least=2))
        if self.emissions is None:
            return
        order = StateOrder(labels_of_prior(self.prior))
        rows = order.matrices("emissions", self.emissions)
        if rows.ndim != 2 or len(rows) != getattr(self.prior, "n_states", len(rows)):
            raise ValueError(f"emissions must have a row for each state, not shape {rows.shape}")
        vars(self).update(
            emissions=as_distributions("emissions", rows, ["state"]), _state_names=order.names
        )

    def __call__(self, n_arms: int) -> TabularArms:
        transitions = self.prior(n_arms)
        if isinstance(transitions, TabularArms):
            raise ValueError("the prior inside HiddenPrior must return only transitions")
        n_states = transitions.shape[-1]
        initial = numpyro.sample("start", dist.Dirichlet(jnp.ones(n_states)))
        emissions = self.emissions
        if self.n_readings:
            emissions = _sample_scale(n_states, self.n_readings)
        elif emissions is None:
            emissions = _sample_misreadings(n_states)
        return TabularArms(transitions, np.zeros(n_states), initial, emissions=emissions)

    def in_order(self, order: StateOrder) -> HiddenPrior:
        emissions = self.emissions
        if names := vars(self).get("_state_names"):
            places = order.places("emissions", pd.Index(names))
            emissions = np.asarray(emissions)[places]
            emissions = emissions[:, places] if emissions.shape[1] == len(places) else emissions
        return replace(self, prior=prior_in_order(self.prior, order), emissions=emissions)


def _sample_scale(n_states: int, n_readings: int) -> Float[jax.Array, "state reading"]:
    """Continuation ratios: logit P(reading > r | reading >= r, state) rises with the state.

    Their mean over the states is Normal(that of uniform readings, 1.5), and each rise from a state
    to the next is half-normal, so that together they span about 4 on the logit scale.
    """
    n_points = n_readings - 1
    if_uniform = np.log(np.arange(n_points, 0, -1))
    middle = numpyro.sample("pass_loc", dist.Normal(if_uniform, LOC_SD).to_event())
    rise = dist.HalfNormal(_SPAN_OF_SCALE / (n_states - 1)).expand([n_states - 1, n_points])
    above_lowest = jnp.pad(numpyro.sample("pass_rise", rise.to_event()).cumsum(0), ((1, 0), (0, 0)))
    passes = jax.nn.sigmoid(middle + above_lowest - above_lowest.mean(axis=0))
    reaches = jnp.pad(passes.cumprod(axis=1), ((0, 0), (1, 0)), constant_values=1)
    return reaches * jnp.pad(1 - passes, ((0, 0), (0, 1)), constant_values=1)


def _sample_misreadings(n_states: int) -> Float[jax.Array, "state reading"]:
    twice_error = numpyro.sample("misread", dist.Beta(*_ERROR_SHAPES).expand([n_states]).to_event())
    shares = jnp.ones((n_states, n_states - 1))
    if n_states > 2:
        shares = numpyro.sample("misread_as", dist.Dirichlet(shares).to_event())
    errors = twice_error[:, None] / 2 * shares
    is_other = ~np.eye(n_states, dtype=bool)
    return jnp.diag(1 - twice_error / 2).at[is_other.nonzero()].set(errors.ravel())


@for_arms.register(HiddenPrior)
def _with_inner_matched(prior: HiddenPrior, history: History) -> Prior:
    ordered = prior.in_order(StateOrder(state_set_of(history).names))
    return replace(ordered, prior=for_arms(ordered.prior, history))
