"""Running a prior's NumPyro program: its sites, a draw from it, and its density.

A saved fingerprint covers the operations that are traced here, and the name and fields of `Point`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Float
from numpyro import handlers
from numpyro.infer.util import constrain_fn, log_density, potential_energy

from ...base.arrays import Array, float64
from ...base.checks import type_name
from ...base.fingerprints import Frozen
from ...base.source_digests import digest
from ...base.threads import using_numpyro
from ...model.arms import Arms, Parameters, as_arms, parameters, shape_of
from ...model.chains import Chains
from ...model.program import Prior

Message: TypeAlias = dict[str, Any]
"""NumPyro's record of one statement."""


class Site(NamedTuple):
    """One sample statement."""

    shape: tuple[int, ...] | None
    """In the unconstrained space; None if the site is observed or discrete."""
    is_discrete: bool
    reweighted: str
    """Why running the program forward misrepresents this site, if it does."""


class Point(NamedTuple):
    """The prior at one value of its sites."""

    arms: Any
    """`Arms`, or for tabular arms `Chains`."""
    log_density: Array
    position: Float[Array, " dimension"]
    """The continuous sites in the unconstrained space, flattened in the order of their names."""
    others: dict[str, Array]
    """The values of all sites but the arms' own parameters and the data."""


def _layers(distribution: dist.Distribution) -> list[dist.Distribution]:
    """A distribution, and those that it wraps."""
    inner = getattr(distribution, "base_dist", None)
    return [distribution] if inner is None else [distribution, *_layers(inner)]


def is_latent(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_continuous(site: Message) -> bool:
    return is_latent(site) and not site["fn"].support.is_discrete


def _require_supported(site: Message) -> None:
    if site["type"] == "plate":
        size, subsample_size = site["args"]
        if subsample_size not in (None, size):
            raise ValueError(f"its plate {site['name']!r} subsamples, which no method here can")
    if is_latent(site) and isinstance(_layers(site["fn"])[-1], dist.ImproperUniform):
        raise ValueError(
            f"its site {site['name']!r} is ImproperUniform, which cannot be drawn from; use a "
            "wide proper distribution"
        )


def run_prior(
    prior: Prior,
    n_arms: int,
    key: Array,
    value_of: Callable[[Message], Array | None] = lambda site: None,
) -> tuple[Parameters, Array, dict[str, Message]]:
    """The arms, the log density and the sites. A site that `value_of` leaves open is drawn."""
    returned = []

    def substitute(site: Message) -> Array | None:
        _require_supported(site)
        return value_of(site)

    with using_numpyro(), handlers.block():
        program = handlers.seed(lambda: returned.append(prior(n_arms)), key)
        density, sites = log_density(handlers.substitute(program, None, substitute), (), {}, {})
    (arms,) = returned
    if not isinstance(arms, Arms | Chains):
        raise ValueError(f"it returned {type_name(arms)}")
    if shape_of(arms) != (n_arms,):
        raise ValueError(f"it returned parameters of shape {shape_of(arms)}, not ({n_arms},)")
    return arms, jnp.asarray(density, float), sites


def _other_values(sites: dict[str, Message], arms: Parameters) -> dict[str, Array]:
    return {
        name: site["value"]
        for name, site in sites.items()
        if name not in parameters(arms) and (site["type"] == "deterministic" or is_latent(site))
    }


def how_reweighted(site: Message) -> str:
    if site["is_observed"]:
        return "factor or observed"
    if any(isinstance(layer, dist.MaskedDistribution) for layer in _layers(site["fn"])):
        return "masked"
    return "" if site["scale"] is None or site["scale"] == 1 else "scaled"


def trace_draw(prior: Prior, n_arms: int) -> tuple[Frozen, dict[str, Site]]:
    """The function from a key to a `Point` drawn by the sample statements; and those statements."""
    statements = {}

    def draw(key: Array) -> Point:
        arms, density, sites = run_prior(prior, n_arms, key)
        unconstrained = {
            name: dist.biject_to(site["fn"].support).inv(site["value"])
            for name, site in sites.items()
            if _is_continuous(site)
        }
        for name, site in sites.items():
            if site["type"] == "sample":
                shape = jnp.shape(unconstrained[name]) if name in unconstrained else None
                is_discrete = is_latent(site) and name not in unconstrained
                statements[name] = Site(shape, is_discrete, how_reweighted(site))
        return Point(arms, density, ravel_pytree(unconstrained)[0], _other_values(sites, arms))

    return Frozen(draw, jax.random.key(0)), statements


def trace_density(prior: Prior, n_arms: int, sites: dict[str, Site]) -> Frozen:
    """The function from a position to its `Point`, whose density includes the log Jacobian."""
    zeros = {name: np.zeros(site.shape) for name, site in sites.items() if site.shape is not None}
    with float64():
        example, by_site = ravel_pytree(zeros)

    def density(position: jax.Array) -> Point:
        unconstrained = by_site(position)
        log_jacobians = []

        def constrained(site: Message) -> Array | None:
            if not _is_continuous(site):
                return None
            transform = dist.biject_to(site["fn"].support)
            free = unconstrained[site["name"]]
            value = transform(free)
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free, value)))
            return value

        arms, log_prior, messages = run_prior(prior, n_arms, jax.random.key(0), constrained)
        return Point(arms, log_prior + sum(log_jacobians), position, _other_values(messages, arms))

    return Frozen(density, example)


def digest_of_draws(prior: Prior, n_arms: int) -> str:
    """A digest of some seeded draws and their densities.

    It is all that the first saved files hold of a user's prior, so its recipe must not change.
    """

    def draw(key: Array) -> tuple[Parameters, Array]:
        arms, _, sites = run_prior(prior, n_arms, key)
        samples = [site for site in sites.values() if site["type"] == "sample"]
        terms = [jnp.sum(site["fn"].log_prob(site["value"])) for site in samples]
        return arms, sum(terms, jnp.zeros(()))

    n_draws = max(4, min(256, 2**18 // n_arms))
    with float64():
        keys = jax.random.split(jax.random.key(0), n_draws)
        arms, log_densities = jax.device_get(jax.vmap(draw)(keys))
    values = parameters(as_arms("its result", arms))
    hasher = hashlib.sha256(repr(list(values)).encode())
    for column in (*values.values(), log_densities):
        hasher.update(np.asarray(column, dtype=np.float32).tobytes())
    return hasher.hexdigest()[:16]


class _PriorDraw(NamedTuple):
    transitions: Array
    sites: dict[str, Array]
    unconstrained: dict[str, Array]


class PriorPoint(NamedTuple):
    transitions: Array
    log_density: Array
    sites: dict[str, Array]


def format_3_program(prior: Prior, n_arms: int) -> str | None:
    """The "program" fingerprint of a tabular prior, as files of format 3 hold it.

    It covers the operations below and the names of the two classes above, so none may change.
    """

    def model() -> None:
        numpyro.deterministic("_transitions", prior(n_arms))

    def draw(key: Array) -> _PriorDraw:
        with using_numpyro(), handlers.block():
            trace = handlers.trace(handlers.seed(model, key)).get_trace()
        free = {
            name: dist.biject_to(site["fn"].support).inv(site["value"])
            for name, site in trace.items()
            if is_latent(site)
        }
        values = {
            name: site["value"]
            for name, site in trace.items()
            if name in free or site["type"] == "deterministic"
        }
        return _PriorDraw(values.pop("_transitions"), values, free)

    def at(position: jax.Array) -> PriorPoint:
        with using_numpyro(), handlers.block():
            energy = potential_energy(model, (), {}, by_site(position))
            sites = constrain_fn(model, (), {}, by_site(position), return_deterministic=True)
        return PriorPoint(sites.pop("_transitions"), -energy, sites)

    try:
        sampler = Frozen(draw, jax.random.key(0))
        with float64():
            zeros = jax.tree.map(lambda site: np.zeros(site.shape), sampler.shape.unconstrained)
            example, by_site = ravel_pytree(zeros)
        digests = [sampler.digest, Frozen(at, example).digest]
    except Exception:  # That release could not have taken this prior.
        return None
    return digest(str(digests).encode()) if all(digests) else None
