"""Priors over the transitions. A prior is a NumPyro program `prior(n_arms) -> transitions`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from ..base.arrays import Array, float64, namespace, normalised
from ..base.checks import check_cells, require
from ..base.fingerprints import Fingerprints, Frozen, fingerprints_of
from ..base.labels import Labels
from ..base.snapshots import snapshot_of
from ..base.source_digests import digest
from ..base.threads import using_numpyro
from ..priors.checked import run_forward, values_of_density
from ..priors.hierarchical import LOC_SD
from ..priors.own.tracing import how_reweighted, is_latent
from .arms import Transitions, as_n_states, as_transitions
from .labels import ACTIONS, StateOrder

TabularPrior: TypeAlias = Callable[[int], Array]

_TRANSITIONS = "_transitions"
_EXPECTED = (
    "a prior is a function prior(n_arms) that calls numpyro.sample and returns transitions shaped "
    "(arm, action, state, next state)"
)


@dataclass(frozen=True, eq=False)
class DirichletPrior:
    """Every row of every transition matrix is Dirichlet, independently.

    Attributes:
        concentration: A positive number, or an array that broadcasts to (arm, action, state, next
            state). It acts as that many transitions seen before the data, and a 0 marks a move
            that cannot happen. Labels on its states are matched to a history's.
    """

    n_states: int
    concentration: ArrayLike = 1.0

    def __post_init__(self) -> None:
        n_states = as_n_states(self.n_states)
        order = StateOrder()
        values = order.matrices("concentration", self.concentration)
        is_valid = np.isfinite(values) & (values >= 0)
        require("concentration", values, is_valid, "positive and finite, or 0")
        if not np.atleast_1d(values).any(axis=-1).all():
            raise ValueError("concentration must be positive for some next state in every row")
        full_shape = *values.shape[-4:-3], 2, n_states, n_states
        last_axes = zip(reversed(values.shape), reversed(full_shape), strict=False)
        if values.ndim > 4 or any(size not in (1, full) for size, full in last_axes):
            raise ValueError(
                f"concentration must broadcast to (arm, 2, {n_states}, {n_states}), and has shape "
                f"{values.shape}"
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


def labels_of_prior(prior: TabularPrior) -> tuple[str, ...] | None:
    return vars(prior).get("_state_names") if isinstance(prior, DirichletPrior) else None


def prior_in_order(prior: TabularPrior, order: StateOrder) -> TabularPrior:
    """With its states in that order, if it was made with labels."""
    if not (isinstance(prior, DirichletPrior) and (names := labels_of_prior(prior))):
        return prior
    places = order.places("concentration", pd.Index(names))
    values = np.asarray(prior.concentration)
    square = np.broadcast_to(values, (*values.shape[:-2], prior.n_states, prior.n_states))
    ordered = DirichletPrior(prior.n_states, square[..., places, :][..., places])
    vars(ordered).update(_state_names=order.names)
    return ordered


def with_final_states(rows: Array, final: Sequence[int]) -> Array:
    """Transitions, or their concentration, with every way out of the `final` states closed."""
    if not final:
        return rows
    n_states = rows.shape[-1]
    is_final = np.isin(np.arange(n_states), final)
    return namespace(rows).where(is_final[:, None], np.eye(n_states), rows)


def concentrations(prior: DirichletPrior, n_arms: int) -> Transitions:
    values = np.asarray(prior.concentration)
    if values.ndim == 4 and len(values) not in (1, n_arms):
        raise ValueError(f"concentration is for {len(values):,} arms, not {n_arms:,}")
    check_cells("the transitions", n_arms, 2, prior.n_states, prior.n_states)
    return np.broadcast_to(values, (n_arms, 2, prior.n_states, prior.n_states))


def draw_dirichlet(concentration: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Along the last axis. Gamma(a) is Gamma(a + 1) U ** (1 / a), whose log cannot underflow."""
    log_gamma = np.log(rng.standard_gamma(concentration + 1))
    with np.errstate(divide="ignore"):
        log_gamma -= rng.standard_exponential(concentration.shape) / concentration
    return np.asarray(normalised(log_gamma))


@dataclass(frozen=True)
class HierarchicalPrior:
    """Arms vary about a population that is learned, so those with little data borrow from the rest.

    Each row is the softmax of `loc + scale * offset`. The population has a `loc` ~ Normal(0, 1.5)
    for each action, state and next state, and one `scale` ~ HalfNormal(1). An arm's `offset` is
    standard normal.
    """

    n_states: int

    def __post_init__(self) -> None:
        vars(self).update(n_states=as_n_states(self.n_states))

    def __call__(self, n_arms: int) -> Array:
        shape = 2, self.n_states, self.n_states
        loc = numpyro.sample("loc", dist.Normal(0, LOC_SD).expand(shape).to_event())
        scale = numpyro.sample("scale", dist.HalfNormal(1))
        with numpyro.plate("arm", n_arms):
            offset = numpyro.sample("offset", dist.Normal().expand(shape).to_event())
        return jax.nn.softmax(loc + scale * offset)


class PriorPoint(NamedTuple):
    transitions: Array
    log_density: Array
    """Of the unconstrained position."""
    sites: dict[str, Array]


class _PriorDraw(NamedTuple):
    transitions: Array
    sites: dict[str, Array]
    unconstrained: dict[str, Array]
    """The latent sites alone."""


class FixedPrior:
    """A prior for some number of arms. A user's function is traced at once, and so stays as it is.

    Attributes:
        concentration: That of a `DirichletPrior`, and None for any other.
        description: The prior in plain data.
        digests: The `fingerprints` that need no computation; None for a built-in prior.
    """

    def __init__(self, program: TabularPrior, n_arms: int, final: Sequence[int] = ()) -> None:
        self.program = program
        self.final = final
        self.n_arms = n_arms
        self.concentration: Transitions | None = None
        self.digests: Fingerprints | None = None
        self.description: dict[str, Any]
        if type(program) is DirichletPrior:
            self.n_states = program.n_states
            self.concentration = np.asarray(
                with_final_states(concentrations(program, n_arms), final)
            )
            values = np.asarray(program.concentration).tolist()
            self.description = {
                "kind": "dirichlet",
                "n_states": self.n_states,
                "concentration": values,
            }
        elif type(program) is HierarchicalPrior:
            self.n_states = program.n_states
            self.description = {"kind": "hierarchical", "n_states": self.n_states}
        else:
            self._freeze()

    def _freeze(self) -> None:
        name = getattr(self.program, "__name__", type(self.program).__name__)
        if isinstance(self.program, type):
            raise ValueError(f"prior must be an instance: write {name}(n_states)")
        try:
            trial, _ = self._draw_sites(1, np.random.default_rng(0))
            drawn = as_transitions("its result", trial[0])
            if drawn.shape[:-3] != (self.n_arms,):
                raise ValueError(f"it returned shape {drawn.shape}")
            digests = [self._sampler.digest, self.density.digest]
        except Exception as error:  # A user's function can fail in any way.
            raise ValueError(
                f"the prior {name} failed for {self.n_arms} arms: {error}; {_EXPECTED}"
            ) from error
        self.n_states = drawn.shape[-1]
        self.description = {"kind": "function", "name": name}
        program = digest(str(digests).encode()) if all(digests) else None
        self.digests = fingerprints_of(self.program, program)
        self._snapshot = snapshot_of(self.program, self.digests)

    @cached_property
    def fingerprints(self) -> Fingerprints | None:
        if not self.digests:
            return None
        return self.digests | {"values": values_of_density(self.density, self.dimension)}

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.digests:
            return FixedPrior, (self.program, self.n_arms, self.final)
        for_these_arms = partial(FixedPrior, n_arms=self.n_arms, final=self.final)
        return self._snapshot.rebuild, (for_these_arms, self.program, "prior")

    def require_possible(
        self, counts: Transitions, arms: Labels, states: Labels | None = None
    ) -> None:
        """Refuse `counts` of a move that has a concentration of 0."""
        if self.concentration is None or self.concentration.all():
            return
        if len(impossible := np.argwhere((counts > 0) & (self.concentration == 0))):
            arm, action, state, next_state = impossible[0]
            states = states or range(self.n_states)
            raise ValueError(
                f"arm {arms[arm]} moved from the state {states[state]!r} to {states[next_state]!r} "
                f"after a {ACTIONS[action]}, but a concentration of 0 says that it cannot"
            )

    def _model(self) -> None:
        transitions = self.program(self.n_arms)
        if not isinstance(transitions, np.ndarray | jax.Array):
            raise ValueError(f"it returned {type(transitions).__name__}")
        numpyro.deterministic(_TRANSITIONS, with_final_states(transitions, self.final))

    @cached_property
    def _sampler(self) -> Frozen:
        """From a key to a `_PriorDraw`."""

        def draw(key: Array) -> _PriorDraw:
            with using_numpyro(), handlers.block():
                trace = handlers.trace(handlers.seed(self._model, key)).get_trace()
            samples = {name: site for name, site in trace.items() if site["type"] == "sample"}
            self._has_factors = any(how_reweighted(site) for site in samples.values())
            free = {}
            for name, site in samples.items():
                if is_latent(site) and site["fn"].support.is_discrete:
                    raise ValueError(f"its site {name!r} is discrete, which NUTS cannot sample")
                if is_latent(site):
                    free[name] = dist.biject_to(site["fn"].support).inv(site["value"])
            if not free:
                raise ValueError("it never calls numpyro.sample")
            values = {
                name: x["value"]
                for name, x in trace.items()
                if name in free or x["type"] == "deterministic"
            }
            return _PriorDraw(values.pop(_TRANSITIONS), values, free)

        return Frozen(draw, jax.random.key(0))

    @cached_property
    def density(self) -> Frozen:
        """From a flat, unconstrained position to its `PriorPoint`."""
        with float64():
            zeros = jax.tree.map(lambda x: np.zeros(x.shape), self._sampler.shape.unconstrained)
            example, by_site = ravel_pytree(zeros)

        def at(position: jax.Array) -> PriorPoint:
            with using_numpyro(), handlers.block():
                energy = potential_energy(self._model, (), {}, by_site(position))
                sites = constrain_fn(
                    self._model, (), {}, by_site(position), return_deterministic=True
                )
            return PriorPoint(sites.pop(_TRANSITIONS), -energy, sites)

        return Frozen(at, example)

    @property
    def dimension(self) -> int:
        return sum(math.prod(site.shape) for site in self._sampler.shape.unconstrained.values())

    def _draw_sites(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, Array]]:
        with float64():
            drawn = jax.device_get(run_forward(self._sampler, n, rng.integers(2**63)))
        return drawn.transitions, drawn.sites

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Transitions, dict[str, Array]]:
        """`n` draws of the transitions, and of the other sites."""
        if self.concentration is not None:
            shape = n, *self.concentration.shape
            return draw_dirichlet(np.broadcast_to(self.concentration, shape), rng), {}
        transitions, sites = self._draw_sites(n, rng)
        if self._has_factors:
            raise ValueError(
                "draws from the prior would misrepresent its factor, observed, masked or scaled "
                "sites; write it with plain numpyro.sample statements"
            )
        return as_transitions("the prior's result", transitions), sites


def described_tabular_prior(description: dict[str, Any]) -> TabularPrior | None:
    """None for a user's prior."""
    arguments = dict(description)
    classes = {"dirichlet": DirichletPrior, "hierarchical": HierarchicalPrior}
    cls = classes.get(arguments.pop("kind"))
    return cls(**arguments) if cls else None
