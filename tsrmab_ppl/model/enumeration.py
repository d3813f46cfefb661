"""The finite support of a user's prior whose sites are all discrete."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .arms import Arms, as_arms, parameters, unchecked
from .arrays import Array, float64
from .finite import MOST_POINTS, Support
from .history import check_cells
from .priors import Prior
from .tracing import is_latent, run_prior

_PROBES = 64


class NotEnumerable(Exception):
    """Says why a prior is not a separate finite choice for each arm."""


def enumerate_prior(prior: Prior, n_arms: int) -> Support:
    """The points of a prior, and their probabilities for each arm.

    One site may set how far another can count. So each site starts with the values that one draw
    allows it, and gains more until no combination of the others allows any that it lacks.
    """
    with float64():
        sites = run_prior(prior, n_arms, jax.random.key(0))[2]
    values = {name: _values(site) for name, site in sites.items() if is_latent(site)}
    while True:
        try:
            return _enumerate(prior, n_arms, sites, values)
        except _WiderSupport as wider:
            values[wider.site] = wider.values


class _WiderSupport(Exception):
    def __init__(self, site: str, values: Array) -> None:
        self.site, self.values = site, values


def _enumerate(
    prior: Prior, n_arms: int, sites: dict[str, Any], values: dict[str, Array]
) -> Support:
    """Give every arm its first combination of `values`, then its second, and so on."""

    def evaluate(chosen: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        """The arms' parameters, and the log probability of each element of each site."""

        def one(value: dict[str, Array]) -> Any:
            key = jax.random.key(0)
            arms, _, found = run_prior(prior, n_arms, key, lambda site: value.get(site["name"]))
            samples = {name: site for name, site in found.items() if site["type"] == "sample"}
            terms = {name: _log_prob(site) for name, site in samples.items()}
            return parameters(arms), terms, {name: _bounds(samples[name]) for name in values}

        with float64():
            table, terms, bounds = jax.device_get(
                jax.vmap(one)({name: values[name][chosen[name]] for name in values})
            )
        for name, ends in bounds.items():
            known = values[name]
            if ends and (ends[0].min() < known[0] or ends[1].max() > known[-1]):
                low, high = min(ends[0].min(), known[0]), max(ends[1].max(), known[-1])
                raise _WiderSupport(name, _integers(name, low, high).astype(known.dtype))
        return table, terms

    rng = np.random.default_rng(0)
    shapes = {name: np.shape(sites[name]["value"]) for name in values}
    probes = {n: rng.integers(len(values[n]), size=(_PROBES, *shapes[n])) for n in values}
    probed, probed_terms = evaluate(probes)
    owners = {}
    for name, terms in probed_terms.items():
        if (owner := _by_axis(terms.shape[1:], n_arms, sites[name])) is None and name in values:
            moved = evaluate(probes | {name: (probes[name] + 1) % len(values[name])})[0]
            owner = np.flatnonzero(
                ~np.all([_same(moved[p], probed[p]) for p in probed], axis=(0, 1))
            )
            if len(owner) > 1:
                raise NotEnumerable(f"its site {name!r} is shared between arms")
            owner = owner.sum()
        owners[name] = np.broadcast_to(0 if owner is None else owner, terms.shape[1:])

    # An arm's combination is a number with one digit for each element that it owns.
    sizes, places = np.ones(n_arms, dtype=object), {n: np.empty(shapes[n], object) for n in values}
    for name in values:
        for element, arm in np.ndenumerate(owners[name]):
            places[name][element] = sizes[arm]
            sizes[arm] *= len(values[name])
    if (size := sizes.max()) > MOST_POINTS:
        raise ValueError(
            f"the prior's discrete sites give an arm {size:,} combinations of values, and the "
            f"limit is {MOST_POINTS:,}; use fewer values or continuous sites"
        )
    check_cells("the table of the prior's values", size, sum(map(math.prod, shapes.values())))
    numbers, places = np.arange(size), {name: x.astype(int) for name, x in places.items()}
    table, terms = evaluate(
        {n: np.floor_divide.outer(numbers, places[n]) % len(values[n]) for n in values}
    )
    log_prior = np.where(
        numbers[:, None] < sizes.astype(int), _by_arm(terms, owners, n_arms), -np.inf
    )

    # If the arms are independent, the table predicts what any mixture of combinations gives.
    digits = {name: probes[name] * places[name] for name in values}
    at = _by_arm(digits, owners, n_arms).astype(int), np.arange(n_arms)
    pairs = [(table[name][at], probed[name]) for name in table]
    pairs.append((log_prior[at], _by_arm(probed_terms, owners, n_arms)))
    if not all(np.allclose(*pair, rtol=1e-9, atol=0, equal_nan=True) for pair in pairs):
        raise NotEnumerable("its arms depend on each other")
    return _merged(table, log_prior)


def _same(one: Array, other: Array) -> Array:
    return (one == other) | (np.isnan(one) & np.isnan(other))


def _elementwise(site: dict[str, Any]) -> Any:
    found = site["fn"]
    while isinstance(found, dist.Independent | dist.ExpandedDistribution):
        found = found.base_dist
    return found


def _bounds(site: dict[str, Any]) -> tuple[Array, Array] | None:
    """The least and greatest value of a site that counts between two bounds."""
    support = _elementwise(site).support
    if not (hasattr(support, "lower_bound") and hasattr(support, "upper_bound")):
        return None
    return jnp.min(jnp.asarray(support.lower_bound)), jnp.max(jnp.asarray(support.upper_bound))


def _integers(site: str, low: Array, high: Array) -> Array:
    if not high - low < MOST_POINTS:
        raise NotEnumerable(f"its site {site!r} has over {MOST_POINTS:,} values")
    return np.arange(int(low), int(high) + 1)


def _values(site: dict[str, Any]) -> Array:
    if bounds := _bounds(site):
        return _integers(site["name"], *bounds)
    try:
        values = np.asarray(_elementwise(site).enumerate_support(expand=False))
    except NotImplementedError:
        raise NotEnumerable(f"its site {site['name']!r} has no finite list of values") from None
    return values.reshape(len(values))


def _log_prob(site: dict[str, Any]) -> Array:
    """Minus infinity outside the support, where `log_prob` itself may give anything."""
    scale = 1 if site["scale"] is None else site["scale"]
    distribution = _elementwise(site)
    log_prob = scale * distribution.log_prob(site["value"])
    if not is_latent(site):
        return log_prob
    return jnp.where(distribution.support(site["value"]), log_prob, -jnp.inf)


def _by_axis(shape: tuple[int, ...], n_arms: int, site: dict[str, Any]) -> Array | None:
    """Each element's arm, if the site has an axis of arms: a plate's, or the last that fits."""
    events = site["fn"].event_dim * is_latent(site)
    plates = [len(shape) + p.dim - events for p in site["cond_indep_stack"] if p.size == n_arms]
    axes = [axis for axis, size in enumerate(shape) if size == n_arms] + plates
    return np.indices(shape, sparse=True)[axes[-1]] if axes else None


def _by_arm(terms: dict[str, Array], owners: dict[str, Array], n_arms: int) -> Array:
    total = np.zeros((n_arms, len(next(iter(terms.values())))))
    for name, values in terms.items():
        np.add.at(total, owners[name].ravel(), values.reshape(len(values), -1).T)
    return total.T


def _merged(table: dict[str, Array], log_prior: Array) -> Support:
    """One list of distinct points for all arms, from tables shaped (combination, arm)."""
    possible = log_prior > -np.inf
    if np.isnan(log_prior).any() or not possible.any(axis=0).all():
        raise ValueError("the prior gives some arm no values with a positive, finite weight")
    rows = np.stack([values[possible] for values in table.values()], axis=1).astype(float)
    points, point = np.unique(rows, axis=0, return_inverse=True)
    check_cells("the table of arms by the prior's points", log_prior.shape[1], len(points))
    merged = np.full((log_prior.shape[1], len(points)), -np.inf)
    np.logaddexp.at(merged, (np.nonzero(possible)[1], point.ravel()), log_prior[possible])
    arms: Arms = as_arms("the prior's result", unchecked(**dict(zip(table, points.T, strict=True))))
    return Support(arms, merged - np.logaddexp.reduce(merged, axis=1, keepdims=True))
