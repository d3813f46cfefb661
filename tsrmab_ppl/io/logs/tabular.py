"""Reading a log whose states have any number of labels."""

from collections.abc import Sequence
from typing import Any

from ...model.tabular_arms import MOST_ARM_STATES, as_n_states
from ...model.tabular_history import (
    StateChoice,
    TabularHistory,
    as_tabular_log,
    final_numbers,
    history_of_log,
    staying_in_final_states,
)
from ..cells.rewards import StateLabels
from ..cells.values import plain_value
from ..files.sources import Source
from ..files.tables import as_text, as_texts
from .reading import read_log as read_two_state_log


def read_log(
    source: Source,
    states: Sequence[str | float] | None = None,
    *,
    final: StateChoice | None = None,
    **options: Any,  # noqa: ANN401  # They are passed on, and have types of their own.
) -> TabularHistory:
    """Read a log whose column of states has any number of labels.

    Args:
        states: The labels, in the order of the states' numbers. By default they are 0, 1, 2, ...
        final: The labels of states that nobody leaves. An arm stays in one after its rows stop.
        options: Those of the two-state `read_log`, such as `action`; but not `good` or `bad`.
    """
    if options.get("good") is not None or options.pop("bad", None) is not None:
        raise ValueError(
            "--good and --bad make two states of the labels, so they cannot go with --state"
        )
    if options.pop("entry", "given") != "given":
        raise ValueError("with many states, an arm's first reading is always given; drop --entry")
    if states is not None:
        as_n_states(1 if isinstance(states, str) else len(states))
    labels = as_texts(list(range(MOST_ARM_STATES) if states is None else states))
    options["good"] = StateLabels(labels, are_given=states is not None)
    numbers = final_numbers(final, states, lambda label: plain_value(as_text(label)))
    log = read_two_state_log(source, **options)
    if numbers:
        log = staying_in_final_states(log, numbers)
    return history_of_log(as_tabular_log(log, states, numbers))
