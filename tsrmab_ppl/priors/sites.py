"""A prior by the names of its sites, as other tools know it.

Our methods see a prior as a density on one flat vector. ArviZ and outside samplers need its sites:
their plates, their values, and the log probability of each.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ..base.arrays import Array, PyTree, blocks, float64, pad
from ..base.fingerprints import Frozen
from ..model.arms import Parameters
from ..model.program import Prior
from .checked import CheckedPrior, at_each
from .own.tracing import Message, is_latent, run_prior

SiteValues: TypeAlias = dict[str, Array]

_DRAWS_AT_ONCE = 500


class SiteLayout(NamedTuple):
    """Of a sample or a deterministic statement."""

    shape: tuple[int, ...]
    plates: tuple[str | None, ...]
    """The name of each axis's plate; None for an axis outside any, such as after `to_event`."""
    is_latent: bool
    is_discrete: bool


class AtSites(NamedTuple):
    """The prior at given values of its latent sites."""

    arms: Parameters
    deterministic: SiteValues
    log_probs: SiteValues
    """Of every sample statement, factors included, with one entry for each event."""
    is_in_support: SiteValues


class PriorSites:
    """Each function here takes and gives arrays that begin with (chain, draw)."""

    def __init__(self, program: Prior, n_arms: int, prior: CheckedPrior) -> None:
        self.layout: dict[str, SiteLayout] = {}

        def draw(key: Array) -> SiteValues:
            _, _, messages = run_prior(program, n_arms, key)
            for name, site in messages.items():
                if site["type"] in ("sample", "deterministic"):
                    self.layout[name] = _layout_of(site)
            return _latent_values(messages)

        def evaluate(values: SiteValues) -> AtSites:
            key = jax.random.key(0)
            arms, _, messages = run_prior(program, n_arms, key, lambda x: values.get(x["name"]))
            return AtSites(
                arms,
                {name: x["value"] for name, x in messages.items() if x["type"] == "deterministic"},
                {name: _log_prob(x) for name, x in messages.items() if x["type"] == "sample"},
                {name: messages[name]["fn"].support(value) for name, value in values.items()},
            )

        def constrain(unconstrained: SiteValues) -> SiteValues:
            def value_of(site: Message) -> Array | None:
                if not is_latent(site):
                    return None
                return dist.biject_to(site["fn"].support)(unconstrained[site["name"]])

            return _latent_values(run_prior(program, n_arms, jax.random.key(0), value_of)[2])

        self._draw = Frozen(draw, jax.random.key(0))
        self._dtypes = {name: example.dtype for name, example in self._draw.shape.items()}
        self._evaluate = Frozen(evaluate, self._draw.shape)
        if prior.continuous:
            free = {name: np.zeros(shape) for name, shape in prior.free_shapes.items()}
            self._constrain = Frozen(constrain, free)

    @property
    def latent(self) -> list[str]:
        return [name for name, site in self.layout.items() if site.is_latent]

    def draw(self, chains: int, draws: int, rng: np.random.Generator) -> SiteValues:
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), (chains, draws))
        return _for_each_draw(self._draw, keys)

    def evaluate(self, values: Mapping[str, Array]) -> AtSites:
        typed = {name: np.asarray(values[name], dtype) for name, dtype in self._dtypes.items()}
        return _for_each_draw(self._evaluate, typed)

    def constrain(self, unconstrained: Mapping[str, Array]) -> SiteValues:
        """From the whole real line to each site's support. The prior must be continuous."""
        as_floats = {name: np.asarray(unconstrained[name], float) for name in self.latent}
        return _for_each_draw(self._constrain, as_floats)


@lru_cache(maxsize=8)
def sites_of(prior: CheckedPrior) -> PriorSites:
    return PriorSites(prior.giving_parameters(prior.program_as_passed()), prior.n_arms, prior)


def _latent_values(messages: dict[str, Message]) -> SiteValues:
    return {name: site["value"] for name, site in messages.items() if is_latent(site)}


def _log_prob(site: Message) -> Array:
    scale = 1 if site["scale"] is None else site["scale"]
    return scale * site["fn"].log_prob(site["value"])


def _layout_of(site: Message) -> SiteLayout:
    shape = jnp.shape(site["value"])
    is_sample = site["type"] == "sample"
    plates: list[str | None] = [None] * len(shape)
    # A deterministic site does not say how many of its axes are an event's, so try each number.
    for n_event_axes in [site["fn"].event_dim] if is_sample else range(len(shape) + 1):
        by_axis = {len(shape) - n_event_axes + x.dim: x for x in site.get("cond_indep_stack", ())}
        if all(axis >= 0 and shape[axis] == plate.size for axis, plate in by_axis.items()):
            for axis, plate in by_axis.items():
                plates[axis] = plate.name
            break
    is_discrete = is_latent(site) and site["fn"].support.is_discrete
    return SiteLayout(shape, tuple(plates), is_latent(site), is_discrete)


def _for_each_draw(function: Frozen, arguments: PyTree) -> PyTree:
    """In blocks of one size, so that any number of draws shares the compiled code."""
    chains, draws = jax.tree.leaves(arguments)[0].shape[:2]
    flat = jax.tree.map(lambda x: x.reshape(chains * draws, *x.shape[2:]), arguments)
    parts = []
    with float64():
        for block in blocks(chains * draws, _DRAWS_AT_ONCE):
            rows = pad(np.arange(block.start, block.stop), _DRAWS_AT_ONCE)
            parts.append(jax.device_get(at_each(function, jax.tree.map(itemgetter(rows), flat))))

    def joined(*values: np.ndarray) -> np.ndarray:
        return np.concatenate(values)[: chains * draws].reshape(chains, draws, *values[0].shape[1:])

    return jax.tree.map(joined, *parts)
