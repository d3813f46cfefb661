"""Running a prior's NumPyro program: its sites, a draw from it, and its density."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import log_density

from .arms import Arms, parameters
from .arrays import Array, float64
from .identity import Traced
from .priors import Prior

# NumPyro keeps one stack of effect handlers for all threads.
HANDLERS = threading.RLock()


class Site(NamedTuple):
    """One sample statement."""

    shape: tuple[int, ...] | None
    """In the unconstrained space; None if the site is observed or discrete."""
    discrete: bool
    reweighted: str
    """Why running the program forward misrepresents this site, if it does."""


class Point(NamedTuple):
    """The prior at one value of its sites."""

    arms: Arms
    log_density: Array
    position: Array
    """The continuous sites in the unconstrained space, flattened in the order of their names."""
    others: dict[str, Array]
    """The values of all sites but the arms' own parameters and the data."""


def _layers(distribution: Any) -> list[Any]:
    inner = getattr(distribution, "base_dist", None)
    return [distribution, *([] if inner is None else _layers(inner))]


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_continuous(site: dict[str, Any]) -> bool:
    return is_latent(site) and not site["fn"].support.is_discrete


def run_prior(
    prior: Prior, n_arms: int, key: Array, value_of: Callable[[Any], Array] = lambda site: None
) -> tuple[Arms, Array, dict[str, Any]]:
    """The arms, the log density and the sites. A site that `value_of` leaves open is drawn."""
    found = []

    def checked(site: dict[str, Any]) -> Array:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"its plate {site['name']!r} subsamples, which no method here can")
        if is_latent(site) and isinstance(_layers(site["fn"])[-1], dist.ImproperUniform):
            raise ValueError(
                f"its site {site['name']!r} is ImproperUniform, which cannot be drawn from; use a "
                "wide proper distribution"
            )
        return value_of(site)

    with HANDLERS, handlers.block():
        program = handlers.seed(lambda: found.append(prior(n_arms)), key)
        density, sites = log_density(handlers.substitute(program, None, checked), (), {}, {})
    if not isinstance(arms := found[0], Arms):
        raise ValueError(f"it returned {type(arms).__name__}")
    if arms.p01.shape != (n_arms,):
        raise ValueError(f"it returned parameters of shape {arms.p01.shape}, not ({n_arms},)")
    return arms, jnp.asarray(density, float), sites


def _others(sites: dict[str, Any], arms: Arms) -> dict[str, Array]:
    return {
        name: site["value"]
        for name, site in sites.items()
        if name not in parameters(arms) and (site["type"] == "deterministic" or is_latent(site))
    }


def _reweighted(site: dict[str, Any]) -> str:
    if site["is_observed"]:
        return "factor or observed"
    if any(isinstance(layer, dist.MaskedDistribution) for layer in _layers(site["fn"])):
        return "masked"
    return "" if site["scale"] is None or site["scale"] == 1 else "scaled"


def trace_draw(prior: Prior, n_arms: int) -> tuple[Traced, dict[str, Site]]:
    """The function from a key to a `Point` drawn by the sample statements; and those statements."""
    found = {}

    def draw(key: Array) -> Point:
        arms, density, sites = run_prior(prior, n_arms, key)
        free = {
            name: dist.biject_to(site["fn"].support).inv(site["value"])
            for name, site in sites.items()
            if _is_continuous(site)
        }
        for name, site in sites.items():
            if site["type"] == "sample":
                shape = jnp.shape(free[name]) if name in free else None
                found[name] = Site(shape, is_latent(site) and name not in free, _reweighted(site))
        return Point(arms, density, ravel_pytree(free)[0], _others(sites, arms))

    return Traced(draw, jax.random.key(0)), found


def trace_density(prior: Prior, n_arms: int, sites: dict[str, Site]) -> Traced:
    """The function from a position to its `Point`, with the density in the unconstrained space."""
    shapes = {name: np.zeros(site.shape) for name, site in sites.items() if site.shape is not None}
    with float64():
        example, unravel = ravel_pytree(shapes)

    def density(position: Array) -> Point:
        free, log_jacobians = unravel(position), []

        def constrained(site: dict[str, Any]) -> Array:
            if not _is_continuous(site):
                return None
            transform, z = dist.biject_to(site["fn"].support), free[site["name"]]
            value = transform(z)
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(z, value)))
            return value

        arms, log_density, sites = run_prior(prior, n_arms, jax.random.key(0), constrained)
        return Point(arms, log_density + sum(log_jacobians), position, _others(sites, arms))

    return Traced(density, example)


def probe(prior: Prior, n_arms: int) -> tuple[Arms, Array]:
    """Seeded draws and the sum of their sites' log probabilities."""

    def one(key: Array) -> tuple[Arms, Array]:
        arms, _, sites = run_prior(prior, n_arms, key)
        samples = [site for site in sites.values() if site["type"] == "sample"]
        terms = [jnp.sum(site["fn"].log_prob(site["value"])) for site in samples]
        return arms, sum(terms, jnp.zeros(()))

    with float64():
        keys = jax.random.split(jax.random.key(0), max(4, min(256, 2**18 // n_arms)))
        return jax.tree.map(np.asarray, jax.vmap(one)(keys))
