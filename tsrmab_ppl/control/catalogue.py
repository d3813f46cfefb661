"""The learners by name."""

from typing import Any

from ..model.arrays import Mask
from ..model.checks import as_choice
from ..policies.ranking import top
from .bayes_ucb import BayesUCB
from .learner import Learner
from .thompson import ThompsonSampler


class RandomLearner(Learner):
    """A baseline that pulls arms at random."""

    def _choose(self) -> Mask:
        return top(self._rng.random(self.n_arms), self.budget)


LEARNERS: dict[str, type[Learner]] = {
    "thompson": ThompsonSampler,
    "bayes-ucb": BayesUCB,
    "random": RandomLearner,
}
_LENGTHS = ("draws", "chains", "warmup")


def build_learner(name: str, *arguments: Any, **options: Any) -> Learner:
    """A learner for a study. It does not warn: the study reports poor fits once, at its end."""
    kind = LEARNERS[as_choice("learner", name, LEARNERS)]
    known = (*kind._OPTIONS, *_LENGTHS)
    if unknown := [option for option in options if option not in (*known, "arm_names")]:
        raise ValueError(
            f"learner '{name}' has no option {unknown[0]}; its options are {', '.join(known)}"
        )
    learner = kind(*arguments, **options)
    learner._warns = False
    return learner


def options_for(names: list[str], options: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Share out options among several learners, each to those that take it."""
    takes = {name: LEARNERS[as_choice("learner", name, LEARNERS)]._OPTIONS for name in names}
    for option in options:
        if not any(option in known for known in takes.values()):
            raise ValueError(f"learner {' or '.join(names)} has no option {option}")
    return {name: {k: v for k, v in options.items() if k in takes[name]} for name in names}
