"""The page for a funder, in a programme's own words: do calls work, and does the list?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ..base.checks import counted
from ..evidence.findings import Findings, Response
from ..evidence.power import LEAD, MOST_ROUNDS_NEEDED
from ..evidence.rules import LOGGED
from ..evidence.scores import Estimate
from ..io.time.steps import Calendar
from ..model.history import History, round_names, times_of
from .canvas import MAIN_COLOUR, label_rounds, panels
from .pages import render_page


class Words(NamedTuple):
    """A programme's own."""

    round: str
    call: str

    @classmethod
    def of(cls, history: History) -> Words:
        step = history.calendar.step if isinstance(history.calendar, Calendar) else None
        unit = step.unit if step and step.unit and step.size == 1 else "round"
        return cls(unit, "call" if history.n_actions == 2 else "contact")


_PLANS = {
    LOGGED: "The {}s as drawn, with the lottery",
    "whittle": "The list alone",
    "lagrangian": "The list alone",
    "lapsed": "Choosing among the lapsed",
    "random": "Choosing at random",
}


def plan_name(policy: str, words: Words) -> str:
    return _PLANS[policy].format(words.call) if policy in _PLANS else policy


def _sign(estimate: Estimate) -> int:
    return int(estimate.low > 0) - int(estimate.high < 0)


def _with_range(estimate: Estimate, times: float = 1) -> str:
    gain, _, low, high = np.multiply(estimate, times)
    return f"{gain:z,.1f} (likely range {low:z,.1f} to {high:z,.1f})"


def answers(findings: Findings, history: History) -> list[tuple[str, str, str]]:
    """Each question, its answer in a few words, and the figures behind that."""
    words, is_shown = Words.of(history), findings.pilot is None
    unit = "more reward" if history.state_set else "more engaged members"
    when = f"the next {words.round}"
    if findings.ahead > 1:
        unit = "more reward" if history.state_set else f"more engaged member-{words.round}s"
        when = f"the next {findings.ahead} {words.round}s"
    source = "The model estimates"
    if is_shown:
        source = f"From {counted(findings.n_rounds, words.round)} of lottery, we estimate"

    sentences = []
    for action, effect in findings.per_pull.items():
        calls = f"{words.call}s by {action}" if action else f"{words.call}s"
        sentences.append(
            f"{source} that every 100 {calls} brought {_with_range(effect, 100)} {unit} in {when}."
        )
    signs = [_sign(effect) for effect in findings.per_pull.values()]
    overall = 1 if 1 in signs else min(signs, default=0)
    verdicts = ("Yes.", "Not shown yet.", "No: they seem to do harm.")
    if not is_shown:
        verdicts = ("Probably, but it is not proven.", "We cannot tell.", "Probably not.")
    found = [(f"Do {words.call}s work?", verdicts[1 - overall], " ".join(sentences))]

    if lead := findings.lead:
        verdicts = ("Yes.", "Not shown yet.", "No: it did worse.")
        if not is_shown:
            verdicts = ("Probably, but it is not proven.", "Not clearly.", "Probably not.")
        figures = (
            f"We estimate that, for the same effort, each {words.round}'s list brings "
            f"{_with_range(lead)} {unit} in {when} than choosing among the lapsed at random."
        )
        if not is_shown:
            figures = (
                f"{source} that over {counted(findings.n_rounds, words.round)}, with the same "
                f"budget, the list would bring {_with_range(lead)} {unit} in an average "
                f"{words.round} than choosing among the lapsed at random."
            )
        question = f"Does the list beat {words.call}ing the lapsed?"
        found.append((question, verdicts[1 - _sign(lead)], figures))
    return found


def what_a_pilot_needs(pilot: pd.DataFrame, words: Words) -> list[str]:
    """From the table of `power`."""
    claims = {
        LOGGED: f"that {words.call}s work",
        LEAD: f"that a {words.round}'s list beats {words.call}ing the lapsed",
        "whittle - random": f"that it beats {words.call}ing at random",
    }
    rounds, arms = counted(pilot.attrs["rounds"], words.round), pilot.attrs["arms"]
    sentences = []
    for policy, claim in claims.items():
        chance, rounds_needed, arms_needed = pilot.loc[
            policy, ["power", "rounds_needed", "arms_needed"]
        ]
        sentence = (
            f"A pilot of {rounds} has a chance of {min(chance, 0.99):.0%} of showing {claim}. "
        )
        if np.isinf(rounds_needed):
            sentence += "No pilot is sure to: the model itself doubts that it is true."
        elif rounds_needed > MOST_ROUNDS_NEEDED:
            sentence += (
                f"With {arms:,} members the programme is too small ever to be sure of it. In "
                f"{rounds}, an 80% chance would take about {arms_needed:,.0f} members."
            )
        else:
            sentence += (
                f"An 80% chance takes about {counted(int(rounds_needed), words.round)} with these "
                f"{arms:,} members, or {arms_needed:,.0f} members for {rounds}."
            )
        sentences.append(sentence)
    return sentences


def render_funder(
    findings: Findings,
    history: History,
    state_rewards: Sequence[float] | None,
    lottery: float | None,
    n_warnings: int,
) -> str:
    """`lottery` is that of a planned pilot."""
    words = Words.of(history)
    times, n_read, earned = by_round(history, state_rewards)
    first, last = round_names(history, times[[0, -1]])
    compared = {name: levels for name, levels in findings.by_roster.items() if len(levels) > 1}
    differ = {name: x for name, x in compared.items() if _differ(list(x.values()))}
    return render_page(
        "funder.html",
        {"engaged": plot_engagement(history, state_rewards)},
        findings=findings,
        words=words,
        first=first,
        last=last,
        n_members=len(np.unique(history.readings.arm)),
        n_calls=history.n_pulls,
        n_read_last=int(n_read[-1]),
        last_mean=earned[-1] / n_read[-1],
        counts_reward=state_rewards is not None,
        is_share=state_rewards is None and findings.ahead == 1,
        answers=answers(findings, history),
        plans={plan_name(name, words): gain for name, gain in findings.gains.items()},
        differ=differ,
        alike=[name for name in compared if name not in differ],
        too_few=[name for name in findings.by_roster if name not in compared],
        pilot=[] if findings.pilot is None else what_a_pilot_needs(findings.pilot, words),
        lottery=lottery,
        n_warnings=n_warnings,
    )


def _differ(responses: list[Response]) -> bool:
    """Whether any two of their intervals lie apart."""
    return max(x.effect.low for x in responses) > min(x.effect.high for x in responses)


def by_round(
    history: History, state_rewards: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times that have readings; their number; and what they earn."""
    readings = history.readings
    times, position = np.unique(times_of(readings, history), return_inverse=True)
    earned = np.bincount(position, np.array(state_rewards or (0, 1))[readings.reward])
    return times, np.bincount(position), earned


def plot_engagement(history: History, state_rewards: Sequence[float] | None) -> Figure:
    figure, (ax,) = panels(1, 1, size=(6.4, 2.2))
    times, n_read, earned = by_round(history, state_rewards)
    ax.plot(times + 1, earned / n_read, ".-", color=MAIN_COLOUR)
    label_rounds(ax, history)
    ax.grid(axis="y", color="0.9")
    ax.set_ylabel("average reward" if state_rewards else "members engaged")
    if not state_rewards:
        ax.set_ylim(0, 1)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
