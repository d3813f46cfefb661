"""Export to ArviZ. This is the only module that knows how its two generations differ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..model.arms import Arms, parameters
from ..model.arrays import Array
from ..model.belief import UNSEEN
from ..model.gaps import memory_before_readings
from ..model.history import History, is_separate, labels

_DRAWS = ("chain", "draw")


def container(groups: dict[str, xr.Dataset]) -> Any:
    """`InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on."""
    import arviz

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def draws_group(variables: dict[str, Array], chains: int, *dims: str, **coords: Any) -> xr.Dataset:
    """Variables whose first axis runs over all draws, split into chains."""
    shaped = {
        name: x.reshape(chains, len(x) // chains, *x.shape[1:]) for name, x in variables.items()
    }
    group = xr.Dataset({name: ((*_DRAWS, *dims), x) for name, x in shaped.items()}, coords)
    return group.assign_coords(
        {dim: np.arange(size) for dim, size in group.sizes.items() if dim not in coords}
    )


def arms_group(
    arms: Arms, latent: dict[str, Array], chains: int, history: History, terms: Sequence[str] = ()
) -> xr.Dataset:
    """The arms' parameters, and the prior's other sites. Slopes are by the covariates' `terms`."""
    group = draws_group(parameters(arms), chains, "arm", arm=labels(history))
    for site, values in latent.items():
        name = site.replace("/", ".")  # NumPyro's scopes use a slash, which netCDF reserves.
        while name in (*group.variables, *group.dims) or (name != site and name in latent):
            name += "_"
        dims = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        if terms and site.endswith("_slope"):
            dims, group.coords["covariate"] = ["covariate"], list(terms)
        elif dims and values.shape[-1] == history.n_arms:
            dims[-1] = "arm"
        group[name] = ((*_DRAWS, *dims), values)
    return group


def data_groups(history: History) -> dict[str, xr.Dataset]:
    """The rewards, and where each pull and each arm's episode lies."""
    pulls, coords = history.readings, {"pull": np.arange(len(history.readings.arm))}
    first = memory_before_readings(history).last == UNSEEN
    places = {
        "pull_episode": pulls.episode,
        "pull_round": pulls.round,
        "pull_arm": pulls.arm,
        "pull_arm_episode": first.cumsum() - 1,
    }
    if is_separate(history):  # Then the dimension runs over readings, some of them at rest.
        places["pull_pulled"] = history.acted[history.events.reward >= 0].astype(np.int8)
    return {
        "observed_data": xr.Dataset({"reward": ("pull", pulls.reward)}, coords),
        "constant_data": xr.Dataset({name: ("pull", x) for name, x in places.items()}, coords),
    }
