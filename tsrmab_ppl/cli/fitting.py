"""Choosing an inference method for a command's log, and running it."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import tsrmab_ppl as tp

from .arguments import note_idle_warmup, sampler_options
from .flags import Shared
from .inputs import Inputs
from .notes import note, print_notes

if TYPE_CHECKING:
    from ..inference.fitted import AnyPosterior

# A wait longer than this is announced, with a way to avoid it.
_SLOW_SECONDS = 90
# `draws` counts per chain, and `infer` has this many by default.
_DEFAULT_CHAINS = 4
_FEWEST_DRAWS = 4
# The draws in posterior.nc are all in memory at once.
_MOST_DRAWN_ENTRIES = 2**25


def fit_posterior(
    inputs: Inputs, shared: Shared, seed: int, preferred_method: str | None = None
) -> "AnyPosterior":
    """Fit the log, and say first if that will be slow.

    `--method auto` means the `preferred_method`, if the prior and the log allow it.
    """
    from ..inference.fit import affordable_draws
    from ..inference.methods.mcmc.nuts import Nuts, nuts_seconds
    from ..inference.methods.table import as_method, usable_methods

    history = inputs.history
    options = sampler_options(shared)
    method = as_method(inputs.prior, history.n_arms, shared["method"], **options, data=history)
    usable = usable_methods(method.prior, history)

    method_name = method.name
    if shared["method"] == "auto":
        if preferred_method is not None and preferred_method in usable:
            method_name = preferred_method
        if method_name == "pooled" and not method.prior.drifts:
            note(f"NUTS would be too slow for {history.n_arms:,} arms, so the method is pooled.")

    note_idle_warmup(shared, method_name)
    if method_name != "nuts" or history.state_set:
        size = method.prior.size
        n_draws = min(affordable_draws(size), _MOST_DRAWN_ENTRIES // size)
        chains = options.get("chains", _DEFAULT_CHAINS) if history.state_set else _DEFAULT_CHAINS
        options.setdefault("draws", max(n_draws // chains, _FEWEST_DRAWS))
    if type(method) is Nuts and method_name == "nuts":
        _note_if_slow(nuts_seconds(history, method), usable)

    print_notes()
    chosen = shared["method"] if method_name == method.name else method_name
    return tp.infer(history, inputs.prior, chosen, seed, **options)


def _note_if_slow(seconds: float, usable_methods: Collection[str]) -> None:
    if seconds <= _SLOW_SECONDS:
        return
    near_exact = [name for name in ("quadrature", "pooled") if name in usable_methods]
    if near_exact:
        advice = f"{near_exact[0]} is much faster and near-exact"
    else:
        advice = "svi is faster, but approximate"
    note(f"NUTS on this log may take {seconds / 60:.0f} minutes or more; --method {advice}.")
