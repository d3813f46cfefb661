"""The finite support of a user's prior whose sites are all discrete.

Each element of each site belongs to one arm, its *owner*. An arm's *combination* of values is a
number in mixed radix, with one digit for each element that it owns. The prior is run once with
every arm at its combination 0, once at 1, and so on. That is right only if the arms are
independent, which is tested on random mixtures of combinations.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float, Int

from ...base.arrays import Array, PyTree, float64
from ...base.checks import check_cells
from ...model.arms import as_arms, parameters, unchecked
from ...model.program import Prior
from ..finite import MOST_POINTS, Support
from .tracing import Message, is_latent, run_prior

_PROBES = 64
"""The random mixtures that test independence."""

_BySite: TypeAlias = dict[str, np.ndarray]


class NotEnumerable(Exception):
    """Says why a prior is not a separate finite choice for each arm."""


class _WiderSupport(Exception):
    """A site can take more values than have been listed."""

    def __init__(self, site: str, values: np.ndarray) -> None:
        self.site = site
        self.values = values


class _Evaluation(NamedTuple):
    """The prior at a batch of choices."""

    parameters: dict[str, Float[np.ndarray, "batch arm"]]
    log_probs: dict[str, Float[np.ndarray, "batch ..."]]
    """By site."""


def enumerate_prior(prior: Prior, n_arms: int) -> Support:
    """The points of a prior, and their probabilities for each arm.

    One site may set how far another can count. So each site starts with the values that one draw
    allows it, and gains more until no combination of the others allows any that it lacks.
    """
    with float64():
        sites = run_prior(prior, n_arms, jax.random.key(0))[2]
    values = {name: _values_of(site) for name, site in sites.items() if is_latent(site)}
    while True:
        try:
            return _Enumeration(prior, n_arms, sites, values).support()
        except _WiderSupport as wider:
            values[wider.site] = wider.values


@dataclass(frozen=True)
class _Enumeration:
    prior: Prior
    n_arms: int
    sites: dict[str, Message]
    values: _BySite
    """What each latent site can be. A *choice* gives each element an index into these."""

    def support(self) -> Support:
        rng = np.random.default_rng(0)
        probes = {
            name: rng.integers(len(values), size=(_PROBES, *self._shape(name)))
            for name, values in self.values.items()
        }
        probed = self._evaluate(probes)
        owners = self._owners(probes, probed)
        n_combinations, place_values = self._radix(owners)

        combination = np.arange(n_combinations.max())
        digits = {
            name: np.floor_divide.outer(combination, place_values[name]) % len(values)
            for name, values in self.values.items()
        }
        table = self._evaluate(digits)
        exists = combination[:, None] < n_combinations
        log_prior = np.where(exists, self._sum_by_arm(table.log_probs, owners), -np.inf)

        # If the arms are independent, the table predicts what each probe gave.
        probed_combination = self._sum_by_arm(
            {name: probes[name] * place_values[name] for name in probes}, owners
        )
        at = probed_combination.astype(int), np.arange(self.n_arms)
        pairs = [(table.parameters[name][at], x) for name, x in probed.parameters.items()]
        pairs.append((log_prior[at], self._sum_by_arm(probed.log_probs, owners)))
        if not all(np.allclose(*pair, rtol=1e-9, atol=0, equal_nan=True) for pair in pairs):
            raise NotEnumerable("its arms depend on each other")
        return _merged_support(table.parameters, log_prior)

    def _shape(self, name: str) -> tuple[int, ...]:
        return np.shape(self.sites[name]["value"])

    def _evaluate(self, choices: _BySite) -> _Evaluation:
        def run(chosen: Mapping[str, Array]) -> PyTree:
            key = jax.random.key(0)
            arms, _, sites = run_prior(
                self.prior, self.n_arms, key, lambda site: chosen.get(site["name"])
            )
            samples = {name: site for name, site in sites.items() if site["type"] == "sample"}
            log_probs = {name: _log_prob(site) for name, site in samples.items()}
            return parameters(arms), log_probs, {name: _bounds(samples[name]) for name in chosen}

        chosen = {name: self.values[name][index] for name, index in choices.items()}
        with float64():
            arms, log_probs, bounds = jax.device_get(jax.vmap(run)(chosen))
        for name, ends in bounds.items():
            listed = self.values[name]
            if ends and (ends[0].min() < listed[0] or ends[1].max() > listed[-1]):
                low = min(ends[0].min(), listed[0])
                high = max(ends[1].max(), listed[-1])
                raise _WiderSupport(name, _integers(name, low, high))
        return _Evaluation(arms, log_probs)

    def _owners(self, probes: _BySite, probed: _Evaluation) -> _BySite:
        """Each element's arm: by an axis of arms, or else the one arm that its site moves."""
        owners = {}
        for name, log_probs in probed.log_probs.items():
            shape = log_probs.shape[1:]
            owner = _owner_by_axis(shape, self.n_arms, self.sites[name])
            if owner is None:
                owner = self._only_arm_moved(name, probes, probed) if name in probes else 0
            owners[name] = np.broadcast_to(owner, shape)
        return owners

    def _only_arm_moved(self, site: str, probes: _BySite, probed: _Evaluation) -> int:
        shifted = probes | {site: (probes[site] + 1) % len(self.values[site])}
        is_same = [
            np.isclose(after, probed.parameters[name], rtol=0, atol=0, equal_nan=True)
            for name, after in self._evaluate(shifted).parameters.items()
        ]
        moved = np.flatnonzero(~np.all(is_same, axis=(0, 1)))
        if len(moved) > 1:
            raise NotEnumerable(f"its site {site!r} is shared between arms")
        return int(moved[0]) if len(moved) else 0

    def _radix(self, owners: _BySite) -> tuple[Int[np.ndarray, " arm"], _BySite]:
        """Each arm's number of combinations, and the place value of each element's digit."""
        sizes = np.ones(self.n_arms, dtype=object)  # Python's integers do not overflow.
        place_values = {name: np.empty(self._shape(name), object) for name in self.values}
        for name, values in self.values.items():
            for element, arm in np.ndenumerate(owners[name]):
                place_values[name][element] = sizes[arm]
                sizes[arm] *= len(values)
        if sizes.max() > MOST_POINTS:
            raise ValueError(
                f"the prior's discrete sites give an arm {sizes.max():,} combinations of values, "
                f"and the limit is {MOST_POINTS:,}; use fewer values or continuous sites"
            )
        n_elements = sum(places.size for places in place_values.values())
        check_cells("the table of the prior's values", sizes.max(), n_elements)
        return sizes.astype(int), {name: x.astype(int) for name, x in place_values.items()}

    def _sum_by_arm(self, terms: _BySite, owners: _BySite) -> Float[np.ndarray, "batch arm"]:
        batch_size = len(next(iter(terms.values())))
        total = np.zeros((self.n_arms, batch_size))
        for name, values in terms.items():
            np.add.at(total, owners[name].ravel(), values.reshape(batch_size, -1).T)
        return total.T


def _elementwise(site: Message) -> dist.Distribution:
    distribution = site["fn"]
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def _bounds(site: Message) -> tuple[Array, Array] | None:
    """The least and greatest value of a site that counts between two bounds."""
    support = _elementwise(site).support
    if not (hasattr(support, "lower_bound") and hasattr(support, "upper_bound")):
        return None
    return jnp.min(jnp.asarray(support.lower_bound)), jnp.max(jnp.asarray(support.upper_bound))


def _integers(site: str, low: Array, high: Array) -> np.ndarray:
    if not high - low < MOST_POINTS:
        raise NotEnumerable(f"its site {site!r} has over {MOST_POINTS:,} values")
    return np.arange(int(low), int(high) + 1)


def _values_of(site: Message) -> np.ndarray:
    if bounds := _bounds(site):
        return _integers(site["name"], *bounds)
    try:
        values = np.asarray(_elementwise(site).enumerate_support(expand=False))
    except NotImplementedError:
        raise NotEnumerable(f"its site {site['name']!r} has no finite list of values") from None
    return values.reshape(len(values))


def _log_prob(site: Message) -> Array:
    """Minus infinity outside the support, where `log_prob` itself may give anything."""
    scale = 1 if site["scale"] is None else site["scale"]
    distribution = _elementwise(site)
    log_prob = scale * distribution.log_prob(site["value"])
    if not is_latent(site):
        return log_prob
    return jnp.where(distribution.support(site["value"]), log_prob, -jnp.inf)


def _owner_by_axis(shape: tuple[int, ...], n_arms: int, site: Message) -> np.ndarray | int | None:
    """Each element's arm, if the site has an axis of arms: a plate's, or the last that fits."""
    event_axes = site["fn"].event_dim if is_latent(site) else 0
    plates = [plate for plate in site["cond_indep_stack"] if plate.size == n_arms]
    axes = [len(shape) + plate.dim - event_axes for plate in plates]
    axes = axes or [axis for axis, size in enumerate(shape) if size == n_arms]
    return np.indices(shape, sparse=True)[axes[-1]] if axes else None


def _merged_support(table: _BySite, log_prior: Float[np.ndarray, "combination arm"]) -> Support:
    """One list of distinct points for all arms, from each arm's parameters by combination."""
    n_arms = log_prior.shape[1]
    is_possible = log_prior > -np.inf
    if np.isnan(log_prior).any() or not is_possible.any(axis=0).all():
        raise ValueError("the prior gives some arm no values with a positive, finite weight")
    rows = np.stack([values[is_possible] for values in table.values()], axis=1).astype(float)
    points, point = np.unique(rows, axis=0, return_inverse=True)
    check_cells("the table of arms by the prior's points", n_arms, len(points))
    log_weights = np.full((n_arms, len(points)), -np.inf)
    arm = np.nonzero(is_possible)[1]
    np.logaddexp.at(log_weights, (arm, point.ravel()), log_prior[is_possible])
    arms = as_arms("the prior's result", unchecked(**dict(zip(table, points.T, strict=True))))
    return Support(arms, log_weights - np.logaddexp.reduce(log_weights, axis=1, keepdims=True))
