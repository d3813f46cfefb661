"""Export to ArviZ. This is the only module that knows how its two generations differ."""

from typing import Any

import numpy as np
import xarray as xr

from ..model.arms import Arms, parameters
from ..model.arrays import Array
from ..model.belief import UNSEEN
from ..model.history import History, labels, memory_before_pulls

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


def arms_group(arms: Arms, latent: dict[str, Array], chains: int, history: History) -> xr.Dataset:
    """The arms' parameters, and the prior's other sites."""
    group = draws_group(parameters(arms), chains, "arm", arm=labels(history))
    for site, values in latent.items():
        name = site.replace("/", ".")  # NumPyro's scopes use a slash, which netCDF reserves.
        while name in (*group.variables, *group.dims) or (name != site and name in latent):
            name += "_"
        dims = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        if dims and values.shape[-1] == history.n_arms:
            dims[-1] = "arm"
        group[name] = ((*_DRAWS, *dims), values)
    return group


def data_groups(history: History) -> dict[str, xr.Dataset]:
    """The rewards, and where each pull and each arm's episode lies."""
    pulls, coords = history.pulls, {"pull": np.arange(history.n_pulls)}
    first = memory_before_pulls(pulls).last == UNSEEN
    places = {
        "pull_episode": pulls.episode,
        "pull_round": pulls.round,
        "pull_arm": pulls.arm,
        "pull_arm_episode": first.cumsum() - 1,
    }
    return {
        "observed_data": xr.Dataset({"reward": ("pull", pulls.reward)}, coords),
        "constant_data": xr.Dataset({name: ("pull", x) for name, x in places.items()}, coords),
    }
