"""`fit --compare`: ranking the priors on a log, and saying which to use."""

from typing import TYPE_CHECKING, NamedTuple

import tsrmab_ppl as tp

from .arguments import implies_action_dependence
from .flags import Shared
from .inputs import Inputs
from .notes import note
from .printing import format_number, print_table, say

if TYPE_CHECKING:
    import pandas as pd

# A prior is clearly best if it leads by more than this many standard errors.
_CLEAR_LEAD = 2


class PriorComparison(NamedTuple):
    scores: "pd.DataFrame"
    """By prior, best first."""
    advice: str

    @property
    def tied(self) -> list[str]:
        """The priors that share the lead; none if one is clearly best."""
        leaders = _tied_for_best(self.scores)
        return leaders if len(leaders) > 1 else []


def compare_priors(inputs: Inputs, shared: Shared, seed: int) -> PriorComparison:
    """Score the built-in priors, and that of `--model` if there is one."""
    own_priors = {f"--model {shared['model']}": inputs.prior} if shared["model"] else {}
    action_dependent = bool(shared["action_dependent"]) or implies_action_dependence(shared)
    if inputs.state_rewards:
        action_dependent = False  # Each action has its own matrix in any case.
        if shared["noisy"]:
            own_priors[f"{shared['prior'] or 'dirichlet'}, noisy"] = inputs.prior
    if action_dependent and own_priors:
        note("With --action, the built-in priors are action-dependent; yours is as you wrote it.")
    if shared["roster"] and (shared["prior"] == "hierarchical" or shared["drift"]):
        note("The comparison scores the hierarchical prior without covariates.")
    scores = tp.compare_priors(
        inputs.history,
        own_priors,
        seed,
        action_dependent=action_dependent,
        learn_initial=shared["learn_initial"],
        drift=shared["drift"] or None,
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
            "tied" if name in comparison.tied else "",
        ]
        for name, row in comparison.scores.iterrows()
    ]
    say()
    print_table(["prior", "log score", "behind the best", ""], rows)
    say()
    say(comparison.advice)


def _advice(scores: "pd.DataFrame") -> str:
    best, *others = map(_flags_that_select, _tied_for_best(scores))
    if not others:
        return f"Use {best}, which predicts this log clearly best."
    return (
        f"Use {best}, which scores highest, or one that is tied with it, within the error of the "
        f"difference: {'; '.join(others)}."
    )


def _tied_for_best(scores: "pd.DataFrame") -> list[str]:
    return list(scores.index[scores["behind"] <= _CLEAR_LEAD * scores["behind_se"]])


def _flags_that_select(prior_name: str) -> str:
    if prior_name.startswith("--model"):
        return prior_name
    # The persistent prior is the only one that is noisy by default.
    if prior_name == "persistent":
        return "--prior persistent --no-noisy"
    if prior_name == "persistent, noisy":
        return "--prior persistent"
    return f"--prior {prior_name.replace(', ', ' --')}"
