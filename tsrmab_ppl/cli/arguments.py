"""From the values of flags to the library's arguments."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

from . import flags
from .flags import Shared
from .notes import note

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd

    from ..model.history import History
    from ..model.program import Prior
    from ..policies.budget import Amount
    from ..priors.covariates import Design

Keywords = dict[str, Any]
"""Arguments to pass on with `**`. Each has its own type, which the library checks on entry."""

# A log that reads resting arms in at least this share of their rounds implies `--see all`.
_SHARE_THAT_IMPLIES_SEE_ALL = 0.5
_SECONDS_TO_REACH_SCHEDULER = 10
_FOR_TWO_STATES = {
    "drift": "its trend shifts the log-odds of the one good state",
    "learn_initial": "a first reading is given, and --noisy learns the start of hidden states",
}


def without_none(**values: object) -> Keywords:
    """Leave out what the user did not give, so that the library's own defaults apply."""
    return {name: value for name, value in values.items() if value is not None}


def flag_values(shared: Shared, *names: str) -> Keywords:
    """Those of the named flags that the command takes and that have a value."""
    return without_none(**{name: shared.get(name) for name in names})


def sampler_options(shared: Shared) -> Keywords:
    from ..base.checks import as_count

    least = {"draws": 4, "chains": 1, "warmup": 0}
    given = flag_values(shared, *least)
    return {name: as_count(name, value, least[name]) for name, value in given.items()}


def note_idle_warmup(shared: Shared, method: str) -> None:
    """For the method that will run."""
    if shared.get("warmup") is not None and method != "nuts":
        note(f"Only NUTS warms up, so --warmup changes nothing under the method {method}.")


def note_idle_warmup_of_runs(shared: Shared, prior: "Prior", n_arms: int) -> None:
    """The same for a command that plays runs of its own."""
    from ..inference.methods.table import as_method
    from ..model.rules import Rules

    if shared.get("warmup") is not None:
        rules = Rules(n_arms, n_arms, None, **rule_options(shared))
        note_idle_warmup(shared, as_method(prior, n_arms, shared["method"], data=rules).name)


def parse_episode_length(text: str) -> int | None:
    if text.lower() == "none":
        return None
    if not text.isdecimal() or int(text) < 1:
        raise ValueError(f"--episode-length must be a positive whole number or none, not {text!r}")
    return int(text)


def split_commas(values: list[str] | None) -> list[str]:
    """The distinct values, in order, of a flag that may be repeated or hold a list with commas."""
    parts = [part.strip() for value in values or () for part in value.split(",")]
    return list(dict.fromkeys(part for part in parts if part))


def parse_whole_numbers(flag: str, values: list[str]) -> list[int]:
    texts = split_commas(values)
    if not all(text.isdecimal() for text in texts):
        raise ValueError(f"{flag} must list whole numbers, such as 100,200, not {values}")
    return [int(text) for text in texts]


def learner_options(pairs: list[str] | None, **flagged: float | None) -> Keywords:
    """From `--option NAME=NUMBER`, and the options that have flags of their own."""
    options = without_none(**flagged)
    given = parse_pairs("--option", pairs or [], "a name and a number, as in a=0.5")
    for name, number in given.items():
        if (name := name.replace("-", "_")) in options:
            raise ValueError(f"the option {name} is given twice")
        options[name] = number
    return options


def note_idle_rules(
    shared: Shared, history: "History", result: str, used: Collection[str] = ()
) -> None:
    """A command that makes no choices takes the rules too, so that one set of flags serves all."""
    from ..model.rules import Rules

    given = flag_values(shared, *flags.names(flags.RulesGroup))
    rules = Rules(history.n_arms, history.n_arms, None, **given)
    names = [name for name in given if name in (*rules.settings, "see") and name not in used]
    if names:
        listed = " and ".join(f"--{name.replace('_', '-')}" for name in names)
        note(f"Only commands that choose pulls act on {listed}; it changes nothing in {result}.")


def rule_options(shared: Shared, history: "History | None" = None) -> Keywords:
    """`earn`, `see` and the limits on pulls. Without `--see`, the `history` decides it."""
    options = flag_values(shared, *flags.names(flags.RulesGroup))
    if history and history.state_set:
        options["see"] = "all"
    elif "see" not in options:
        options["see"] = "pulled" if history is None else _see_implied_by(history)
    return options


def _see_implied_by(history: "History") -> str:
    from ..model.history import share_read_at_rest

    share = share_read_at_rest(history)
    if not share:
        return "pulled"
    assumed = "all" if share >= _SHARE_THAT_IMPLIES_SEE_ALL else "pulled"
    alternative = "pulled" if assumed == "all" else "all"
    note(
        f"The log reads resting arms in {share:.0%} of their rounds, so --see {assumed} is "
        f"assumed, unless --see {alternative}."
    )
    return assumed


def implies_action_dependence(shared: Shared) -> bool:
    """Whether `--action` makes the prior action-dependent, as it does unless a flag decides."""
    return (
        bool(shared.get("action") or shared.get("contacts")) and shared["action_dependent"] is None
    )


def build_prior(shared: Shared, default: str, covariates: "pd.DataFrame | None" = None) -> "Prior":
    """The prior in `--model`, or else the built-in one named by `--prior` or by `default`."""
    from ..base.checks import as_choice
    from ..io.models import load_prior
    from ..priors.builtin import PRIORS_BY_FLAG
    from ..priors.hierarchical import HierarchicalPrior

    options = {
        "action_dependent": bool(shared["action_dependent"]),
        "learn_initial": shared["learn_initial"],
        **flag_values(shared, "noisy"),
    }
    if shared["drift"] and (shared["model"] or shared["prior"] not in (None, "hierarchical")):
        raise ValueError(
            "--drift is a term of the hierarchical prior, which learns what all arms share; drop "
            + ("--model" if shared["model"] else f"--prior {shared['prior']}")
        )
    chosen_name = "hierarchical" if shared["drift"] else shared["prior"] or default
    _note_idle_covariates(covariates, None if shared["model"] else chosen_name)
    if shared["model"] is not None:
        if shared["prior"] or any(options.values()):
            raise ValueError(
                "--model gives the whole prior; drop --prior and the flags that shape it"
            )
        return load_prior(shared["model"])

    if implies_action_dependence(shared):
        options["action_dependent"] = True
        note("With --action, the prior is action-dependent, unless --no-action-dependent.")
    name = as_choice("--prior", chosen_name, PRIORS_BY_FLAG)
    if name != "hierarchical":
        return PRIORS_BY_FLAG[name](**options)

    return _with_covariates(
        partial(HierarchicalPrior, **options, drift=shared["drift"]), covariates
    )


def require_flags_for_many_states(shared: Shared) -> None:
    for name, reason in _FOR_TWO_STATES.items():
        if shared.get(name):
            raise ValueError(
                f"--{name.replace('_', '-')} is for two states, so it cannot go with --state: "
                f"{reason}"
            )
    if shared["action_dependent"] is False or shared.get("see") not in (None, "all"):
        raise ValueError("with --state, each action has its own matrix and every state is seen")


def build_tabular_prior(
    shared: Shared, n_states: int, n_actions: int, covariates: "pd.DataFrame | None"
) -> "Prior":
    from ..base.checks import as_choice
    from ..io.models import load_prior
    from ..priors.tabular import DirichletPrior, HiddenPrior, HierarchicalPrior

    if covariates is not None and not len(covariates.columns):
        covariates = None
    _note_idle_covariates(covariates, shared["prior"])
    if shared["model"] is not None:
        if shared["prior"] or shared["noisy"]:
            raise ValueError("--model gives the whole prior; drop --prior and --noisy")
        return load_prior(shared["model"])
    names = "dirichlet", "hierarchical"
    prior: Prior = DirichletPrior(n_states, n_actions=n_actions)
    if as_choice("with --state, --prior", shared["prior"] or names[0], names) == "hierarchical":
        prior = _with_covariates(
            partial(HierarchicalPrior, n_states, n_actions=n_actions), covariates
        )
    return HiddenPrior(prior) if shared["noisy"] else prior


def _note_idle_covariates(covariates: "pd.DataFrame | None", prior_name: str | None) -> None:
    from ..base.checks import some

    names = [] if covariates is None else [repr(name) for name in covariates]
    if names and prior_name != "hierarchical":
        note(f"The covariates {some(names)} were not used; --prior hierarchical uses them.")


def _with_covariates(build: Callable[..., Any], covariates: "pd.DataFrame | None") -> "Prior":
    with warnings.catch_warnings():  # One note below says all that is left out.
        warnings.filterwarnings("ignore", "Covariate .*, so it is left out")
        prior = build(covariates=covariates)
    if covariates is not None and len(covariates.columns):
        note(_describe_covariates(prior.design))
    return prior


def _describe_covariates(design: "Design") -> str:
    used = "; ".join(f"{name!r} as {encoding}" for name, encoding in design.used.items())
    left_out = "; ".join(f"{name!r} {reason}" for name, reason in design.left_out.items())
    description = f"Covariates: {used or 'none'}."
    if left_out:
        description += f" Left out: {left_out}."
    return description


@contextmanager
def dask_executor(scheduler: str | None) -> Iterator["Executor | None"]:
    """An executor on the Dask cluster at that address; without one, None for local threads."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install it with: pip install distributed"
        ) from None
    with Client(scheduler, timeout=_SECONDS_TO_REACH_SCHEDULER) as client:
        yield client.get_executor()


class States(NamedTuple):
    rewards: dict[str, float]
    """By label."""
    final: list[str]


def parse_states(values: list[str] | None, final: list[str] | None) -> States | None:
    """From `--state` and `--final`; None for two states."""
    if final and not values:
        raise ValueError(
            "--final needs --state, with a reward for each label. Two states can be given so too, "
            "as in --state dead=0,alive=1"
        )
    return States(_parse_rewards(values), final or []) if values else None


def parse_pairs(flag: str, values: list[str], form: str) -> dict[str, float]:
    """From texts such as "well=1". A text with several "=" is a list with commas."""
    numbers: dict[str, float] = {}
    for value in values:
        for pair in value.split(",") if value.count("=") > 1 else [value]:
            label, _, text = (part.strip() for part in pair.rpartition("="))
            if not label or not math.isfinite(number := _number(text)):
                raise ValueError(f"{flag} takes {form}; not {pair!r}")
            if label in numbers:
                raise ValueError(f"{flag} has the label {label!r} twice")
            numbers[label] = number
    return numbers


def _number(text: str) -> float:
    """NaN if it is none."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return math.nan


def _parse_rewards(values: list[str]) -> dict[str, float]:
    pairs = parse_pairs("--state", values, "a label and its reward, as in well=1")
    rewards = {label: float(reward) for label, reward in pairs.items()}
    if len(rewards) < 2:
        raise ValueError("--state must give every label of the log, so at least two")
    if len(set(rewards.values())) == 1:
        raise ValueError("--state gives every label the same reward, so no pull could matter")
    return rewards


def parse_costs(values: list[str] | None) -> dict[str, float] | None:
    """By action, from rest to the costliest. A label that costs 0 is the log's word for rest."""
    if not values:
        return None
    costs = parse_pairs("--cost", values, "a label and its cost, as in text=1,call=4")
    if negative := [label for label, cost in costs.items() if cost < 0]:
        raise ValueError(f"--cost has a negative cost for {negative[0]!r}")
    free = [label for label, cost in costs.items() if cost == 0]
    if len(free) > 1 or len(free) == len(costs):
        raise ValueError(
            "in --cost, 0 marks the one label that means no contact, and some label must cost more"
        )
    with_rest = costs if free else {"none": 0} | costs
    return dict(sorted(with_rest.items(), key=itemgetter(1)))


def parse_budget(value: str) -> "Amount":
    if len(amounts := parse_budgets([value])) != 1:
        raise ValueError(f"--budget must be one number, or one for each group; not {value!r}")
    return amounts[0]


def parse_budgets(values: list[str]) -> "list[Amount]":
    """Numbers, in a list with commas; or a budget for each group, as in A=20,B=30."""
    budgets: list[Amount] = []
    for value in values:
        if "=" in value:
            budgets.append(parse_pairs("--budget", [value], "a group and its budget, as in A=20"))
            continue
        budgets += [_number(text) for text in split_commas([value])]
    if any(isinstance(budget, float) and math.isnan(budget) for budget in budgets):
        raise ValueError(
            f"--budget must list whole numbers, such as 100,200, or with --cost any; not {values}"
        )
    return budgets
