"""A prior, checked and fixed for some number of arms."""

import hashlib
import json
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from .arms import Arms, active_chain, as_arms, parameters, unchecked
from .arrays import Array, float64
from .enumeration import NotEnumerable, enumerate_prior
from .finite import Support
from .identity import Marks, Traced, digest, source_digest
from .population import Population
from .priors import BUILT_IN, Prior, Shapes, describe, offers
from .snapshot import snapshot_of
from .tracing import Point, Site, probe, trace_density, trace_draw

_EXPECTED = "a prior is a function prior(n_arms) that calls numpyro.sample and returns Arms"


class Model:
    """Equal models compute the same, and share compiled code as a static argument of `jit`.

    A user's function is traced here, once, so a model does not change with the variables it read.

    Attributes:
        description: The prior in plain data.
        marks: What recognises a user's function later; None for a built-in prior.
        support: The points of a prior that is a finite choice for each arm.
        shapes: The shapes of a prior that is an independent Beta on each parameter.
        population: For a prior whose arms are independent given a few shared parameters.
        alike: Whether a continuous prior's arms are known to be independent, and alike.
        shares_luck: Whether Bayes-UCB should allow for luck that the arms share.
        obstacle: Why a prior with discrete sites has no `support`.
    """

    support: Support | None = None
    shapes: Shapes | None = None
    population: Population | None = None
    alike = shares_luck = False
    obstacle = ""
    description: dict[str, Any]

    def __init__(self, prior: Prior, n_arms: int) -> None:
        self.prior, self.n_arms = prior, n_arms
        self.marks: Marks | None = None
        self.key: tuple[Any, ...] = prior, n_arms
        if (offered := offers(prior)) is not None:
            vars(self).update(offered, description=describe(prior))
            if self.population:
                self.population.require_size(n_arms)
            return
        if any(prior is kind for kind in BUILT_IN.values()):
            raise ValueError(f"prior must be an instance: write {prior.__name__}()")
        if not callable(prior):
            raise ValueError(f"prior is {prior!r}, but {_EXPECTED}")
        name = getattr(prior, "__name__", type(prior).__name__)
        try:
            self.key = programs = self._traced[0], self.density
            answers = _answers(prior, n_arms)
        except Exception as error:
            raise ValueError(
                f"the prior {name} failed for {n_arms} arms: {error}; {_EXPECTED} "
                "with one probability per arm"
            ) from error
        self.description = {"kind": "function", "name": name, "digest": answers}
        known = [program.digest.encode() for program in programs if program.digest]
        program = digest(*known) if len(known) == 2 else None
        self.marks = {"program": program, "source": source_digest(prior)}
        self._snapshot = snapshot_of(prior, self.marks)
        discrete = [name for name, site in self.sites.items() if site.discrete]
        if not discrete and not self.size:
            raise ValueError("the prior never calls numpyro.sample, so there is nothing to infer")
        if discrete and self.size:
            self.obstacle = f"its site {discrete[0]!r} is discrete and others are continuous"
        elif discrete:
            try:
                self.support = enumerate_prior(prior, n_arms)
            except NotEnumerable as reason:
                self.obstacle = str(reason)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Model) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.marks:
            return Model, (self.prior, self.n_arms)
        return self._snapshot.rebuild, (partial(Model, n_arms=self.n_arms), self.prior, "prior")

    @property
    def identity(self) -> str:
        return json.dumps(self.description)

    @property
    def continuous(self) -> bool:
        return not (self.support or self.obstacle)

    @property
    def independent(self) -> bool:
        """Whether the arms are known to be independent."""
        return bool(self.support or self.alike)

    @cached_property
    def noisy(self) -> bool:
        """Whether readings may err."""
        if self.support:
            return self.support.points.noisy
        return self._traced[0].shape.arms.noisy if self.marks else bool(self.prior.noisy)  # type: ignore[attr-defined]

    @cached_property
    def reacts(self) -> bool:
        """Whether a pull can change an arm's next move."""
        if self.population:
            return self.prior.action_dependent  # type: ignore[attr-defined]
        arms = self.support.points if self.support else self.sample(16, np.random.default_rng(0))
        return not np.array_equal(active_chain(arms), (arms.p01, arms.p11))

    @cached_property
    def _traced(self) -> tuple[Traced, dict[str, Site]]:
        return trace_draw(self.prior, self.n_arms)

    @property
    def sites(self) -> dict[str, Site]:
        return self._traced[1]

    @cached_property
    def density(self) -> Traced:
        """From a position in the unconstrained space to its `Point`."""
        return trace_density(self.prior, self.n_arms, self.sites)

    @property
    def size(self) -> int:
        """The number of dimensions of the unconstrained space."""
        return self.density.shape.position.size

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that the prior gives each arm."""
        if self.support:
            return tuple(parameters(self.support.points))
        return tuple(self.shapes or parameters(self.density.shape.arms))

    def draw(self, n: int, rng: np.random.Generator) -> Point:
        """`n` runs of the sample statements."""
        with float64():
            found = jax.tree.map(np.asarray, _draw(self._traced[0], n, rng.integers(2**63)))
        return found._replace(arms=as_arms("the prior's result", found.arms))

    def sample(self, n: int, rng: np.random.Generator) -> Arms:
        """`n` systems. Where it can, this draws in NumPy, which is far quicker."""
        shape = n, self.n_arms
        if self.support:
            return self.support.points[self.support.draw(rng.random(shape))]
        if self.shapes:
            draws = {name: rng.beta(*shapes, shape) for name, shapes in self.shapes.items()}
            # Small shapes give exact 0s and 1s, where a chain may have no stationary distribution.
            return unchecked(**{name: p.clip(1e-300, 1 - 2**-53) for name, p in draws.items()})
        return self.draw(n, rng).arms

    @property
    def generative(self) -> bool:
        """Whether `sample` gives draws from the prior."""
        plain = self.support or not self.marks
        return bool(plain) or not any(site.reweighted for site in self.sites.values())

    def require_reaction(self) -> None:
        if not self.reacts:
            raise ValueError(
                "with earn='all' a pull matters only by changing its arm, and under this prior it "
                "changes nothing; use action_dependent=True, or a prior that gives active_p01"
            )

    def require_generative(self, purpose: str) -> None:
        if not self.generative:
            name, site = next(pair for pair in self.sites.items() if pair[1].reweighted)
            raise ValueError(
                f"{purpose} draws from the prior, which misrepresents its {site.reweighted} site "
                f"{name!r}; write the prior with plain numpyro.sample statements"
            )


@partial(jax.jit, static_argnums=(0, 1))
def _draw(draw: Traced, n: int, seed: Array) -> Point:
    return jax.vmap(draw)(jax.random.split(jax.random.key(seed), n))


def _answers(prior: Prior, n_arms: int) -> str:
    """The digest of some seeded draws, which is all that the first saved files hold of a prior."""
    arms, log_density = probe(prior, n_arms)
    given = parameters(as_arms("its result", arms))
    found = hashlib.sha256(repr(list(given)).encode())
    for values in (*given.values(), log_density):
        found.update(np.asarray(values, dtype=np.float32).tobytes())
    return found.hexdigest()[:16]
