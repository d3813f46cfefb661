"""The learners by name. Studies, replays, `recommend` and the command all look here."""

from __future__ import annotations

from ..base.checks import as_choice
from .baselines import Forgetting, RandomChoice, RoundRobin, RuleFollower, Stationary, WinStay
from .learners import BayesUcb, KnowledgeGradient, Learner, Options, Thompson

LEARNERS: dict[str, type[Learner]] = {
    "thompson": Thompson,
    "bayes-ucb": BayesUcb,
    "knowledge-gradient": KnowledgeGradient,
    "random": RandomChoice,
    "stationary": Stationary,
    "forgetting": Forgetting,
    "win-stay": WinStay,
    "round-robin": RoundRobin,
}


def learner_named(name: str, is_tabular: bool = False) -> type[Learner]:
    learner = LEARNERS[as_choice("learner", name, LEARNERS)]
    if is_tabular and learner.needs_two_states:
        raise ValueError(f"learner {name!r} counts good and bad readings, so it needs two states")
    return learner


def simple_rule_names() -> list[str]:
    return [name for name, learner in LEARNERS.items() if issubclass(learner, RuleFollower)]


def options_for(names: list[str], options: Options) -> dict[str, Options]:
    """Share out options among several learners, each to those that take it."""
    takes = {name: learner_named(name).defaults for name in names}
    for option in options:
        if not any(option in known for known in takes.values()):
            raise ValueError(f"learner {' or '.join(names)} has no option {option}")
    return {
        name: {option: value for option, value in options.items() if option in takes[name]}
        for name in names
    }
