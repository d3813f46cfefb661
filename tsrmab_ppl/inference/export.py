"""Export to ArviZ. This is the only module that knows how its two generations differ."""

from __future__ import annotations

import itertools
import json
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr
from jaxtyping import Bool

from ..base.arrays import Array
from ..base.checks import check_cells, some
from ..base.labels import Labels
from ..model.arms import (
    PARAMETER_DIMS,
    PARAMETERS,
    Arms,
    Parameters,
    for_each_arm,
    parameters,
    shape_of,
)
from ..model.chains import NO_READING, Chains
from ..model.history import (
    History,
    action_labels,
    actions_at_readings,
    arm_labels,
    is_given,
    opens_story,
    readings_differ_from_pulls,
)
from ..model.moves import move_counts
from ..model.tabular_history import state_labels
from ..priors.sites import SiteValues, sites_of
from .checks.predictive import pointwise_log_likelihood, replicate_readings
from .fit import Fit, in_chains
from .methods.interface import FULL_LENGTH, Method

ArvizData: TypeAlias = Any
"""`InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on."""

LIBRARY = "tsrmab_ppl"

_SAMPLE_DIMS = ("chain", "draw")
_ALL_PARAMETERS = {*PARAMETERS, *PARAMETER_DIMS}
_JITTER = 1e-9
"""Parts tied log likelihoods, on which the Pareto fit in `az.loo` returns NaN."""


def arviz_container(groups: dict[str, xr.Dataset]) -> ArvizData:
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def groups_of(container: ArvizData) -> dict[str, xr.Dataset]:
    """The groups of either generation's container, by name."""
    if isinstance(container, xr.DataTree):
        return {name: group.to_dataset() for name, group in container.children.items()}
    return {name: container[name] for name in container.groups()}


class Export:
    """ArviZ's groups for one set of draws from a fit."""

    def __init__(
        self, method: Method, fit: Fit, history: History, rng: np.random.Generator
    ) -> None:
        length = method.length.otherwise(FULL_LENGTH)
        self._prior = method.prior
        self._history = history
        self._rng = rng
        self._has_ties = fit.is_finite
        self._fit = fit.as_chains(length.chains, length.draws, rng)
        self._chains = shape_of(self._fit.arms)[0]
        self._parameters = for_each_arm(self._fit.arms)
        self._reading_name = method.prior.family.reading_name

    @cached_property
    def _other_sites(self) -> SiteValues:
        """The sites besides the arms' parameters. One may have a parameter's name, but not its
        values, as when p11 is made from a site "p11" and from p01."""
        others = dict(self._fit.latent)
        if self._prior.is_own and (self._fit.sites or self._fit.positions is not None):
            for name, values in self._parameters.items():
                site = self._site_values.get(name, values)
                if site.shape != values.shape or not np.allclose(site, values, rtol=1e-9, atol=0):
                    others[name] = site
        return others

    @cached_property
    def _site_values(self) -> SiteValues:
        """Of every latent site."""
        fit, prior = self._fit, self._prior
        sites = sites_of(prior)
        if fit.sites:
            return fit.sites
        if fit.positions is not None:
            return sites.constrain(prior.by_site(fit.positions))
        values = fit.latent | self._parameters
        if prior.population and fit.latent:
            values = prior.population.offsets(fit.arms, fit.latent) | values
        if set(sites.latent) <= set(values):
            remade = parameters(sites.evaluate(values).arms)
            if all(np.allclose(x, values.get(name, np.nan)) for name, x in remade.items()):
                return {name: values[name] for name in sites.latent}
        raise ValueError(
            f"log_prior needs draws of the prior's sites ({some(sites.latent)}), and this method "
            "gave only the arms' parameters; give the sites' draws to from_draws"
        )

    def posterior_groups(self) -> dict[str, xr.Dataset]:
        groups = {"posterior": self._sites_group(self._parameters, self._other_sites)}
        if self._fit.statistics:
            groups["sample_stats"] = draws_group(self._fit.statistics)
        return groups

    def prior_group(self) -> xr.Dataset:
        """The variables of the posterior group."""
        self._prior.require_generative("to_arviz(prior=True)")
        if not self._other_sites:
            arms = in_chains(self._prior.sample(self._fit.n_draws, self._rng), self._chains)
            return self._sites_group(for_each_arm(arms), {})
        sites = sites_of(self._prior)
        latent = sites.draw(self._chains, self._fit.n_draws // self._chains, self._rng)
        at_sites = sites.evaluate(latent)
        values = at_sites.deterministic | latent
        others = {name: values[name] for name in self._other_sites}
        return self._sites_group(for_each_arm(at_sites.arms), others)

    def log_prior_group(self) -> xr.Dataset:
        """The log probability of each sample statement; under a finite prior, of each point."""
        support = self._prior.support
        if support and self._fit.point_numbers is not None:
            arm = np.arange(len(support.log_prior))
            log_prior = support.log_prior[arm, self._fit.point_numbers]
            return self._sites_group({"point": log_prior}, {})
        log_probs = sites_of(self._prior).evaluate(self._site_values).log_probs
        of_parameters = self._parameters.keys() & log_probs.keys() - self._other_sites.keys()
        by_arm = {
            name: log_probs.pop(name)
            for name in sorted(of_parameters)
            if log_probs[name].shape == shape_of(self._fit.arms)
        }
        return self._sites_group(
            by_arm, log_probs, taken=self._other_sites.keys() & _ALL_PARAMETERS
        )

    @cached_property
    def _observed(self) -> Bool[np.ndarray, " reading"]:
        """A given reading is no observation: the model does not predict it."""
        return ~is_given(self._history)

    def predictive_group(self) -> xr.Dataset:
        self._require_room_by_pull()
        replicates = replicate_readings(self._fit.flat(), self._history, self._rng)
        group = draws_group(
            {self._reading_name: in_chains(replicates[:, self._observed], self._chains)}, "pull"
        )
        return self._with_arm_names(group, "pull", self._history.readings.arm[self._observed])

    def log_likelihood_group(self, unit: str) -> xr.Dataset:
        self._require_room_by_pull()
        readings = self._history.readings.take(self._observed)
        terms = pointwise_log_likelihood(self._fit.flat(), self._history)[:, self._observed]
        dim, arm = "pull", readings.arm
        if unit == "episode":
            story_starts = np.flatnonzero(opens_story(readings))
            terms = np.add.reduceat(terms, story_starts, axis=1)
            dim, arm = "arm_episode", arm[story_starts]
        if self._has_ties:
            terms += _JITTER * self._rng.random((len(terms), 1))
        return self._with_arm_names(
            draws_group({self._reading_name: in_chains(terms, self._chains)}, dim), dim, arm
        )

    def data_groups(self) -> dict[str, xr.Dataset]:
        """The rewards, and where each pull and each arm's episode lies."""
        history = self._history
        readings = history.readings.take(self._observed)
        places = {
            "pull_episode": readings.episode,
            "pull_round": readings.round,
            "pull_arm": readings.arm,
            "pull_arm_episode": opens_story(readings).cumsum() - 1,
        }
        if readings_differ_from_pulls(history):  # Then "pull" runs over readings, some at rest.
            was_pulled = history.acted[history.events.reward != NO_READING]
            places["pull_pulled"] = was_pulled[self._observed].astype(np.int8)
        if history.n_actions > 2:
            places["pull_action"] = actions_at_readings(history)[self._observed]
        coords = {"pull": np.arange(len(readings.arm))}
        observed = xr.Dataset({self._reading_name: ("pull", readings.reward)}, coords)
        if isinstance(self._fit.arms, Chains) and self._fit.arms.emissions is None:
            counts = move_counts(history, self._fit.arms.n_states)
            observed = self._with_counts(observed, counts)
        return {
            "observed_data": self._with_arm_names(observed, "pull", readings.arm),
            "constant_data": xr.Dataset({name: ("pull", x) for name, x in places.items()}, coords),
        }

    def _with_counts(self, observed: xr.Dataset, counts: np.ndarray) -> xr.Dataset:
        dims = ("arm", *PARAMETER_DIMS["transitions"])
        return self._labelled(observed.assign(counts=(dims, counts)))

    def _with_arm_names(self, group: xr.Dataset, dim: str, arm: np.ndarray) -> xr.Dataset:
        name = "arm_name" if self._history.state_set else "arm"  # There "arm" is an axis too.
        return group.assign_coords({name: (dim, np.array(arm_labels(self._history))[arm])})

    def _labelled(self, group: xr.Dataset) -> xr.Dataset:
        coords = coords_of(self._history, self._fit.arms)
        return group.assign_coords({dim: x for dim, x in coords.items() if dim in group.dims})

    def _require_room_by_pull(self) -> None:
        n_readings = len(self._history.readings.arm)
        check_cells("the draws by pull (use fewer draws)", self._fit.n_draws, n_readings)

    def _sites_group(
        self, by_arm: Mapping[str, Array], sites: SiteValues, taken: Collection[str] = ()
    ) -> xr.Dataset:
        """Some variables by arm, and some of the prior's sites, which keep clear of their names."""
        group = xr.Dataset(coords={"arm": arm_labels(self._history)})
        for name, values in by_arm.items():
            own_dims = PARAMETER_DIMS.get(name, ())[: values.ndim - 3]
            group[name] = (*_SAMPLE_DIMS, "arm", *own_dims), values
        dims = {site: self._dims_of(site, values.shape[2:]) for site, values in sites.items()}
        reserved = {*taken, *_SAMPLE_DIMS, *map(str, group.dims), *itertools.chain(*dims.values())}
        variable_of = {}
        for site, values in sites.items():
            name = netcdf_name(site)
            while name in reserved or name in group or (name != site and name in sites):
                name += "_"
            group[name] = ((*_SAMPLE_DIMS, *dims[site]), values)
            variable_of[site] = name
        if "covariate" in group.dims and self._prior.design:
            group.coords["covariate"] = self._prior.design.terms
        group.attrs = {"inference_library": LIBRARY, "sites": json.dumps(variable_of)}
        return _numbered(self._labelled(group))

    def _dims_of(self, site: str, shape: tuple[int, ...]) -> list[str]:
        """A plate's axis has its name. The arms' axis is "arm", inside their plate or not.

        `shape` lacks the axes of an event where it is that of a log probability.
        """
        if self._prior.population:  # Its layout is known, so it need not be traced.
            if site.endswith("_slope"):
                return ["covariate"]
            if site == "trend":
                return ["round"]
            if site.startswith(("slope_", "drift_")) or not shape:
                return [f"{site}_dim_{axis}" for axis in range(len(shape))]
            return ["arm"]
        if isinstance(self._fit.arms, Chains):
            if self._prior.design and site.endswith("_slope"):
                return ["covariate", "next_state"]
            of_transitions = self._parameters["transitions"].shape[2:]
            if shape in (of_transitions, of_transitions[1:]):
                return ["arm", *PARAMETER_DIMS["transitions"]][-len(shape) :]
        layout = sites_of(self._prior).layout
        plates = (*layout[site].plates, *[None] * len(shape))[: len(shape)]
        arm_plates = {
            plate for name in _ALL_PARAMETERS if name in layout for plate in layout[name].plates
        }
        arm_plates |= {plate for x in layout.values() for plate in x.plates} & {"arm", "arms"}
        arm_plates.discard(None)
        fits_arms = [axis for axis, size in enumerate(shape) if size == self._history.n_arms]
        in_their_plate = [axis for axis in fits_arms if plates[axis] in arm_plates]
        may_be_theirs = [axis for axis in fits_arms if plates[axis] is None or not arm_plates]
        arm_axis = max(in_their_plate or may_be_theirs, default=None)
        dims = []
        for axis, plate in enumerate(plates):
            name = netcdf_name(plate or f"{site}_dim_{axis}")
            if name in (*_SAMPLE_DIMS, *coords_of(self._history, self._fit.arms), *_ALL_PARAMETERS):
                name += "_"
            dims.append("arm" if axis == arm_axis else name)
        return dims


def coords_of(history: History, arms: Parameters) -> dict[str, Labels]:
    """The labels along each axis that these parameters can have."""
    if isinstance(arms, Arms):
        return {"arm": arm_labels(history)}
    states = cast(Labels, list(state_labels(history, arms.n_states)))
    return {
        "arm": arm_labels(history),
        "action": list(action_labels(history)),
        "state": states,
        "next_state": states,
        "reading": cast(Labels, list(state_labels(history, arms.n_readings))),
    }


def netcdf_name(name: str) -> str:
    """NumPyro's scopes use a slash, which netCDF reserves."""
    return name.replace("/", ".")


def draws_group(variables: Mapping[str, Array], *dims: str) -> xr.Dataset:
    """Variables shaped (chain, draw, *dims)."""
    return _numbered(
        xr.Dataset({name: ((*_SAMPLE_DIMS, *dims), x) for name, x in variables.items()})
    )


def _numbered(group: xr.Dataset) -> xr.Dataset:
    unlabelled = {dim: size for dim, size in group.sizes.items() if dim not in group.coords}
    return group.assign_coords({dim: np.arange(size) for dim, size in unlabelled.items()})
