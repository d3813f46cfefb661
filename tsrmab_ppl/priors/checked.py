"""A prior, checked and fixed for some number of arms."""

from __future__ import annotations

import copy
import json
import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.arrays import Array, PyTree, draw_dirichlet, float64
from ..base.checks import type_name
from ..base.fingerprints import Fingerprints, Frozen, fingerprints_of, probes, summary_of_values
from ..base.snapshots import snapshot_of
from ..base.source_digests import digest
from ..model.arms import DriftingArms, chains_of, parameters, unchecked
from ..model.chains import Chains
from ..model.family import (
    FINAL_STATES_ARE_SEEN,
    TWO_STATES,
    Family,
    ManyStates,
    require_chain_for_each_action,
)
from ..model.history import History, StateSet, action_labels, arm_labels, with_entry, with_n_actions
from ..model.likelihood import Readings, readings_of
from ..model.moves import move_counts
from ..model.program import Prior
from ..model.tabular_history import require_states, state_labels
from .builtin import (
    BUILT_IN_PRIORS,
    TABULAR_PRIORS,
    Structure,
    built_in_name,
    describe_prior,
    is_tabular,
    outline_of,
    structure_of,
)
from .covariates import require_rows
from .finite import Support
from .options import n_actions_of
from .own.enumeration import NotEnumerable, enumerate_prior
from .own.tracing import Point, Site, digest_of_draws, format_3_program, trace_density, trace_draw
from .tabular import require_possible

_DRAWS_TO_TELL = 16
"""Enough draws to tell whether a continuous prior's active chain differs from its resting one."""
_NUMBERS_IN_FEW_DRAWS = 2**16
_PROBED_NUMBERS = 2**16
_MOST_PROBES = 256
"""These two are part of the recipe of saved fingerprints, and so must not change."""


class CheckedPrior:
    """Equal ones compute the same, and share compiled code as a static argument of `jit`.

    A user's function is traced here, once, so this does not change with the variables it read.

    Attributes:
        program: The prior as it was given.
        digests: The `fingerprints` that need no computation; None for a built-in prior.
        family: The kind of arms that it is for.
        support, shapes, population, concentration, design, is_iid, expects_common_shock: As in
            `Structure`.
        obstacle: Why a prior with discrete sites has no `support`.
    """

    def __init__(self, program: Prior, n_arms: int, state_set: StateSet | None = None) -> None:
        self.program = program
        self.n_arms = n_arms
        self.state_set = state_set
        self.family: Family = ManyStates(state_set) if state_set else TWO_STATES
        self.digests: Fingerprints | None = None
        self.obstacle = ""
        final = state_set.final if state_set else ()
        self._key: tuple[object, ...] = (program, n_arms, final)
        if built_in_name(program):
            self._require_right_kind()
            self._key += (n_actions_of(program),)
            structure = structure_of(program, n_arms, final)
        else:
            self._freeze()
            structure = Structure(support=self._enumerate())
        self.support = structure.support
        self.shapes = structure.shapes
        self.population = structure.population
        self.concentration = structure.concentration
        self.design = structure.design
        self.is_iid = structure.is_iid
        self.expects_common_shock = structure.expects_common_shock
        require_rows(self.design, n_arms)
        if self.population:
            self._key += (self.population.n_rounds,)

    def _require_right_kind(self) -> None:
        if is_tabular(self.program) != bool(self.state_set):
            kind, result = ("two states", "Arms") if self.state_set else ("tabular arms", "theirs")
            raise ValueError(
                f"the prior {type_name(self.program)} is for {kind}: it returned {result}, and "
                f"here a prior must return {self.family.expected}"
            )

    def _freeze(self) -> None:
        """Trace a user's function, and take its fingerprints."""
        program = self.program
        name = getattr(program, "__name__", type(program).__name__)
        expected = (
            "a prior is a function prior(n_arms) that calls numpyro.sample and returns "
            f"{self.family.expected}"
        )
        if any(program is cls for cls in (*BUILT_IN_PRIORS.values(), *TABULAR_PRIORS.values())):
            arguments = "n_states" if program in TABULAR_PRIORS.values() else ""
            raise ValueError(f"prior must be an instance: write {name}({arguments})")
        if not callable(program):
            raise ValueError(f"prior is {program!r}, but {expected}")
        self.description = {"kind": "function", "name": name}
        try:
            self._key = frozen = (self._sampler, self.density)
            self.draw(self._few, np.random.default_rng(0))  # This checks its values.
        except Exception as error:
            raise ValueError(
                f"the prior {name} failed for {self.n_arms} arms: {error}; {expected}"
            ) from error
        if isinstance(self._sampler.shape.arms, DriftingArms):
            raise ValueError(
                f"the prior {name} returns arms that drift, which need a log's rounds; give "
                "HierarchicalPrior(drift=True) itself as the prior"
            )
        digests = [part.digest.encode() for part in frozen if part.digest]
        of_program = digest(*digests) if len(digests) == len(frozen) else None
        self.digests = fingerprints_of(program, of_program)
        self._snapshot = snapshot_of(program, self.digests)
        if of_program and not self.state_set:
            self.description["digest"] = of_program

    @cached_property
    def description(self) -> dict[str, Any]:
        """The prior in plain data."""
        return describe_prior(self.program)

    @cached_property
    def saved_description(self) -> dict[str, Any]:
        """The same for saved files, which hold a digest that is slow to take."""
        if not self.is_own or self.state_set:
            return self.description
        with suppress(ValueError):  # It has changed, and could not be copied. Fingerprints remain.
            of_draws = digest_of_draws(self.program_as_passed(), self.n_arms)
            return self.description | {"digest": of_draws}
        return self.description

    @cached_property
    def fingerprints(self) -> Fingerprints | None:
        """What recognises a user's function later."""
        if not self.digests or self.obstacle:  # Then its density would need random numbers.
            return self.digests
        if self.support:
            return self.digests | {"values": summary_of_values(self.support[:2])}
        taken = self.digests | {"values": values_of_density(self.density, self.dimension)}
        if self.state_set:
            taken["format_3_program"] = format_3_program(self.program_as_passed(), self.n_arms)
        return taken

    def _enumerate(self) -> Support | None:
        """The support of a user's prior, if its sites are all finite choices of single arms."""
        discrete = [name for name, site in self.sites.items() if site.is_discrete]
        if not discrete and not self.dimension:
            raise ValueError("the prior never calls numpyro.sample, so there is nothing to infer")
        if discrete and self.dimension:
            self.obstacle = f"its site {discrete[0]!r} is discrete and others are continuous"
        elif discrete and self.state_set:
            self.obstacle = f"its site {discrete[0]!r} is discrete, and the arms are tabular"
        elif discrete:
            try:
                return enumerate_prior(self.program, self.n_arms)
            except NotEnumerable as reason:
                self.obstacle = str(reason)
        return None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedPrior) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.is_own:
            return CheckedPrior, (self.program, self.n_arms, self.state_set)
        freeze = partial(CheckedPrior, n_arms=self.n_arms, state_set=self.state_set)
        return self._snapshot.rebuild, (freeze, self.program, "prior")

    def program_as_passed(self) -> Prior:
        """For tracing it again. A user's function may have changed since, with what it reads."""
        return copy.copy(self).program if self.is_own else self.program

    def giving_parameters(self, program: Prior) -> Prior:
        """`program`, with its result in the family's own form."""
        return lambda n_arms: self.family.parameters_in(program(n_arms))

    @property
    def is_own(self) -> bool:
        """Whether the user wrote it."""
        return self.digests is not None

    @property
    def as_json(self) -> str:
        return json.dumps(self.description)

    @property
    def continuous(self) -> bool:
        return not (self.support or self.obstacle)

    @property
    def independent(self) -> bool:
        """Whether the arms are known to be independent."""
        return bool(self.support or self.is_iid) or self.concentration is not None

    @cached_property
    def outline(self) -> Any:  # noqa: ANN401  # Of its family's kind.
        """What it returns. Only the shapes of its arrays mean anything."""
        if self.support:
            return self.support.points
        return self._sampler.shape.arms if self.is_own else outline_of(self.program, self.n_arms)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that the prior gives each arm."""
        return tuple(parameters(self.outline))

    @property
    def size(self) -> int:
        """What a draw costs, where a two-state arm counts as 1 and a tabular one by its entries."""
        return math.prod(self.outline.transitions.shape) if self.state_set else self.n_arms

    @property
    def noisy(self) -> bool:
        """Whether readings may err."""
        return "false_good" in self.parameter_names or "emissions" in self.parameter_names

    @property
    def drifts(self) -> bool:
        return bool(self.population and self.population.n_rounds)

    def readings_of(self, history: History, width: int = 0) -> Readings:
        """The data, in the form that this prior's arms need."""
        if self.state_set:
            return self.family.readings_for(self.outline, history)
        return readings_of(history, self.noisy, width, self.drifts)

    def reading(self, history: History) -> History:
        """The history, checked, with the `entry` that this prior gives tabular arms."""
        if not self.state_set:
            require_chain_for_each_action(self.outline, history)
            return with_n_actions(history, max(history.n_actions, self.outline.n_actions))
        history = with_n_actions(history, self.outline.n_actions)
        require_states(history, self.family.n_readings(self.outline))
        if self.state_set.final and self.noisy:
            raise ValueError(FINAL_STATES_ARE_SEEN)
        if self.concentration is not None and not self.concentration.all():
            n_states = self.concentration.shape[-1]
            counts, states = move_counts(history, n_states), state_labels(history, n_states)
            labels = arm_labels(history), action_labels(history), states
            require_possible(self.concentration, counts, *labels)
        return with_entry(history, "stationary" if "initial" in self.parameter_names else "given")

    @cached_property
    def reacts_to_pulls(self) -> bool:
        """Whether a pull can change an arm's next move."""
        if self.state_set:
            return True
        if self.support:
            arms = self.support.points
        elif self.is_own:
            arms = self.sample(_DRAWS_TO_TELL, np.random.default_rng(0))
        else:
            return "active_p01" in self.parameter_names
        chains = chains_of(arms).transitions
        return bool((chains != chains[..., :1, :, :]).any())

    @property
    def generative(self) -> bool:
        """Whether `sample` gives draws from the prior."""
        if self.support or not self.is_own:
            return True
        return not any(site.reweighted for site in self.sites.values())

    @cached_property
    def _sampler_and_sites(self) -> tuple[Frozen, dict[str, Site]]:
        return trace_draw(self.giving_parameters(self.program), self.n_arms)

    @property
    def _sampler(self) -> Frozen:
        return self._sampler_and_sites[0]

    @property
    def sites(self) -> dict[str, Site]:
        return self._sampler_and_sites[1]

    @cached_property
    def density(self) -> Frozen:
        """From a position in the unconstrained space to its `Point`."""
        return trace_density(self.giving_parameters(self.program), self.n_arms, self.sites)

    @property
    def dimension(self) -> int:
        """Of the unconstrained space."""
        return self.density.shape.position.size

    @property
    def free_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the continuous sites in the unconstrained space, in their order in a position."""
        return {name: x.shape for name, x in sorted(self.sites.items()) if x.shape is not None}

    def by_site(self, positions: Float[Array, "*batch dimension"]) -> dict[str, Array]:
        """Split positions into their sites, still unconstrained."""
        sites = {}
        start = 0
        for name, shape in self.free_shapes.items():
            stop = start + math.prod(shape)
            sites[name] = positions[..., start:stop].reshape((*positions.shape[:-1], *shape))
            start = stop
        return sites

    @property
    def _few(self) -> int:
        """Any number of draws up to this shares one compiled program."""
        numbers_each = sum(x.size for x in jax.tree.leaves(self._sampler.shape))
        return int(np.clip(_NUMBERS_IN_FEW_DRAWS // numbers_each, 2, 256))

    def draw(self, n: int, rng: np.random.Generator) -> Point:
        """`n` runs of the sample statements."""
        seed = rng.integers(2**63)
        with float64():
            if n <= self._few:
                points = _run_in_turn(self._sampler, self._few, n, seed)
            else:
                points = _run_at_once(self._sampler, n, seed)
        points = jax.tree.map(lambda values: np.asarray(values)[:n], points)
        return points._replace(arms=self.family.checked("the prior's result", points.arms))

    def sample(self, n: int, rng: np.random.Generator) -> Any:  # noqa: ANN401  # Of its family's kind.
        """`n` systems, shaped (n, arm). Where it can, this draws in NumPy, which is far quicker."""
        shape = n, self.n_arms
        if self.support:
            return self.support.points[self.support.draw(rng.random(shape))]
        if self.shapes:
            draws = {name: rng.beta(a, b, shape) for name, (a, b) in self.shapes.items()}
            # Small shapes give exact 0s and 1s, where a chain may have no stationary distribution.
            inside = 1e-300, np.nextafter(1, 0)
            return unchecked(**{name: p.clip(*inside) for name, p in draws.items()})
        if self.concentration is not None:
            rows = np.broadcast_to(self.concentration, (n, *self.concentration.shape))
            return Chains(draw_dirichlet(rows, rng), None, None, self.n_arms)
        return self.draw(n, rng).arms

    @cached_property
    def ranked_sites(self) -> tuple[str, ...]:
        """The latent sites besides the arms' parameters; of a built-in prior, not its offsets."""
        if self.independent:
            return ()
        latent = [name for name, site in self.sites.items() if site.shape is not None]
        others = [name for name in latent if name not in self.parameter_names]
        return tuple(name for name in others if self.is_own or not name.endswith("offset"))

    def require_reaction(self) -> None:
        if not self.reacts_to_pulls:
            raise ValueError(
                "with earn='all' a pull matters only by changing its arm, and under this prior it "
                "changes nothing; use action_dependent=True, or a prior that gives active_p01"
            )

    def require_generative(self, purpose: str) -> None:
        if not self.generative:
            name, site = next((name, site) for name, site in self.sites.items() if site.reweighted)
            raise ValueError(
                f"{purpose} draws from the prior, which misrepresents its {site.reweighted} site "
                f"{name!r}; write the prior with plain numpyro.sample statements"
            )


@partial(jax.jit, static_argnums=(0, 1))
def _run_at_once(sampler: Frozen, n: int, seed: Array) -> PyTree:
    """`n` results of a function of a key."""
    return jax.vmap(sampler)(jax.random.split(jax.random.key(seed), n))


@partial(jax.jit, static_argnums=(0, 1))
def _run_in_turn(sampler: Frozen, n_rows: int, n: int, seed: Array) -> PyTree:
    """The same, in the first `n` of `n_rows` rows."""
    keys = jax.random.split(jax.random.key(seed), n_rows)

    def fill(row: Array, results: PyTree) -> PyTree:
        return jax.tree.map(lambda rows, new: rows.at[row].set(new), results, sampler(keys[row]))

    blank = jax.tree.map(lambda x: jnp.zeros((n_rows, *x.shape), x.dtype), sampler.shape)
    return jax.lax.fori_loop(0, n, fill, blank)


def values_of_density(density: Frozen, dimension: int) -> list[float]:
    """The fingerprint of a continuous prior: what it gives at some positions from -3 to 3."""
    n_positions = int(np.clip(_PROBED_NUMBERS // dimension, 2, _MOST_PROBES))
    with float64():
        return summary_of_values(at_each(density, 6 * probes(n_positions, dimension) - 3))


@partial(jax.jit, static_argnums=0)
def at_each(function: Frozen, arguments: PyTree) -> PyTree:
    """`function` along the first axis of its one argument."""
    return jax.vmap(function)(arguments)
