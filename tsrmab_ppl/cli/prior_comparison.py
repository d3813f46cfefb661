"""`fit --compare`: ranking the priors on a log, and saying which to use."""

from typing import TYPE_CHECKING, NamedTuple

import tsrmab_ppl as tp

from .arguments import implies_action_dependence
from .flags import Shared
from .inputs import Inputs
from .notes import note, progress_bar
from .printing import format_number, print_table, say

if TYPE_CHECKING:
    import pandas as pd

# A prior is clearly best if it leads by more than this many standard errors.
_CLEAR_LEAD = 2


class PriorComparison(NamedTuple):
    scores: "pd.DataFrame"
    """By prior, best first."""
    advice: str


def compare_priors(inputs: Inputs, shared: Shared, seed: int) -> PriorComparison:
    """Score the built-in priors, and that of `--model` if there is one."""
    own_priors = {f"--model {shared['model']}": inputs.prior} if shared["model"] else {}
    action_dependent = bool(shared["action_dependent"]) or implies_action_dependence(shared)
    if action_dependent and own_priors:
        note("With --action, the built-in priors are action-dependent; yours is as you wrote it.")
    if shared["roster"] and shared["prior"] == "hierarchical":
        note("The comparison scores the hierarchical prior without covariates.")
    with progress_bar("Comparing priors") as progress:
        scores = tp.compare_priors(
            inputs.history,
            own_priors,
            seed,
            action_dependent=action_dependent,
            learn_initial=shared["learn_initial"],
            progress=progress,
        )
    n_scored = scores["readings"].iloc[0]
    if n_scored < len(inputs.history.readings.arm):
        note(f"The priors are compared on a random sample of the arms, with {n_scored:,} readings.")
    return PriorComparison(scores, _advice(scores))


def print_comparison(comparison: PriorComparison) -> None:
    rows = [
        [
            name,
            format_number(row.score, digits=1, se=row.se),
            format_number(row.behind, digits=1, se=row.behind_se),
        ]
        for name, row in comparison.scores.iterrows()
    ]
    say()
    print_table(["prior", "log score", "behind the best"], rows)
    say()
    say(comparison.advice)


def _advice(scores: "pd.DataFrame") -> str:
    best = _flags_that_select(scores.index[0])
    second = _flags_that_select(scores.index[1])
    runner_up = scores.iloc[1]
    if runner_up["behind"] > _CLEAR_LEAD * runner_up["behind_se"]:
        return f"Use {best}, which predicts this log clearly best."
    return f"Use {best}, which predicts this log best, though {second} does about as well."


def _flags_that_select(prior_name: str) -> str:
    if prior_name.startswith("--model"):
        return prior_name
    # The persistent prior is the only one that is noisy by default.
    if prior_name == "persistent":
        return "--prior persistent --no-noisy"
    if prior_name == "persistent, noisy":
        return "--prior persistent"
    return f"--prior {prior_name.replace(', noisy', ' --noisy')}"
