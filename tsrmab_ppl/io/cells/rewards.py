"""Reading rewards as people write them: 0 and 1, labels, or a measurement with a threshold."""

import operator
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...priors.covariates import outlying_codes
from ..files.tables import Column
from ..notes import LONG_LIST, WARNING, quoted
from .values import THOUSANDS, plain_value, read_numbers

GOOD = 1
BAD = 0
MISSING = -1
OTHER = -2
"""A cell that is neither a state nor missing."""

_PLACEHOLDERS = ("none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?")
"""These mean "missing", unless one of them is the other label of a pair such as rain/none."""
_USUAL_CODES = ("-1", "9", "-9", "99", "-99", "999", "-999", "-9999", "unknown", "missing")
"""These often mean "missing", but only the user can say so."""
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]$|=.")  # #DIV/0!, #NAME? or =A1
_THRESHOLD = re.compile(r"(>=|<=|>|<|≥|≤)\s*(.+)")  # >= 30
_COMPARISONS = {
    ">": operator.gt,
    ">=": operator.ge,
    "≥": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "≤": operator.le,
}


class StateLabels(NamedTuple):
    """For arms with many states: the label of each, in the order of their numbers."""

    labels: list[str]
    are_given: bool
    """False if they are just the numbers 0, 1, 2, ..."""


class RewardLabels(NamedTuple):
    """What the user said of the rewards."""

    good: list[str]
    bad: list[str]
    missing: list[str]
    states: StateLabels | None = None
    """In place of `good` and `bad`."""

    @property
    def are_given(self) -> bool:
        """Whether they can tell the column of states from the others."""
        return bool(self.good or (self.states and self.states.are_given))


class Decoded(NamedTuple):
    meaning: Int[np.ndarray, " text"]
    """Each distinct text as `GOOD`, `BAD`, `MISSING` or `OTHER`; or as the number of its state."""
    complaint: str
    """What to say of a text that is `OTHER`."""
    notes: list[str]


def is_state(meaning: Int[np.ndarray, " text"]) -> Bool[np.ndarray, " text"]:
    """Whether each is `GOOD` or `BAD`."""
    return meaning >= BAD


def read_rewards(column: Column, labels: RewardLabels, hint: str) -> Int[np.ndarray, " cell"]:
    """Each cell as `GOOD`, `BAD` or `MISSING`. Any other is an error, which ends in `hint`."""
    decoded = decode_rewards(column, labels)
    for text, meaning in zip(column.texts, decoded.meaning, strict=True):
        is_error_cell = meaning == BAD and not labels.states and _SPREADSHEET_ERROR.match(text)
        if meaning == OTHER or is_error_cell:
            remedy = f"if it means unknown, give --missing {text[:20]!r}"
            raise column.error(text, f"{decoded.complaint}; {remedy}{hint}")
    column.table.notes.extend(decoded.notes)
    return decoded.meaning[column.codes]


def decode_rewards(column: Column, labels: RewardLabels) -> Decoded:
    """What each text would mean as a reward. It leaves no note, so any column can be tried."""
    values = [plain_value(text) for text in column.texts]
    unknown = {"", *map(plain_value, labels.missing)}
    if labels.states:
        return _by_state_labels(values, labels.states, unknown)
    good = [plain_value(label) for label in labels.good] or ["1"]
    if clashes := [label for label in good if label and label in unknown]:
        raise ValueError(f"--missing names the label of the good state, {clashes[0]!r}")
    if labels.bad and not labels.good:
        raise ValueError("--bad needs --good")
    # A column may hold the very label ">=30".
    if any(_THRESHOLD.fullmatch(label) and label not in values for label in good):
        return _by_threshold(column, labels, [value in unknown for value in values])

    if labels.good:
        bad = _bad_labels(column, labels, values, unknown)
        notes = _notes_on_labels(labels, bad, values)
        complaint = (
            f"is a third label, beside the good {quoted(labels.good, LONG_LIST)} and the bad "
            f"{quoted(bad, LONG_LIST)}; if it is a state, repeat --good or --bad for each label, "
            "or give each its reward with --state"
        )
    else:
        bad = ["0"]
        notes = []
        complaint = (
            "is not a reward: write 0 or 1, or give --good with the good label, or with a "
            "threshold such as '>=30'; or give each of many states its reward with --state"
        )
    meaning_of = (  # Each line overrules those above it.
        dict.fromkeys(_PLACEHOLDERS, MISSING)
        | dict.fromkeys(bad, BAD)
        | dict.fromkeys(good, GOOD)
        | dict.fromkeys(unknown, MISSING)
    )
    meaning = np.array([meaning_of.get(value, OTHER) for value in values], dtype=np.int8)
    return Decoded(meaning, complaint, notes)


def _by_state_labels(values: list[str], states: StateLabels, unknown: set[str]) -> Decoded:
    number_of: dict[str, int] = {}
    for number, label in enumerate(states.labels):
        value = plain_value(label)
        if states.are_given and (value in unknown or value in number_of):
            other = "missing" if value in unknown else repr(states.labels[number_of[value]])
            raise ValueError(f"the state {label!r} cannot be told from {other} in a log")
        number_of[value] = number
    meaning_of = dict.fromkeys(_PLACEHOLDERS, MISSING) | number_of | dict.fromkeys(unknown, MISSING)
    meaning = np.array([meaning_of.get(value, OTHER) for value in values], dtype=np.int16)
    if not states.are_given:
        return Decoded(meaning, "is not a state's number; list the labels in states=", [])
    absent = [label for label in states.labels if plain_value(label) not in values]
    notes = [f"{WARNING}No reading has the state {quoted(absent)}."] if absent else []
    return Decoded(meaning, f"is none of the states {quoted(states.labels, LONG_LIST)}", notes)


def _bad_labels(
    column: Column, labels: RewardLabels, values: list[str], unknown: set[str]
) -> list[str]:
    """The labels of the bad state: those that the user named, if any.

    Otherwise, beside one good label, the commonest other; and beside several, all others that do
    not look like codes for "unknown".
    """
    good = [plain_value(label) for label in labels.good]
    commonest_first = dict.fromkeys(values[i] for i in np.argsort(-column.uses(), kind="stable"))
    others = [label for label in commonest_first if label not in (*unknown, *good)]
    if not all(good) or (others and set(good).isdisjoint(values)):
        raise ValueError(
            f"{column.table.name}: --good is {quoted(labels.good)}, but the rewards "
            f"are {', '.join(map(repr, others[:6]))}"
        )
    if labels.bad:
        bad = [plain_value(label) for label in labels.bad]
        if both := set(bad) & set(good):
            raise ValueError(f"--good and --bad both name {both.pop()!r}")
        return bad
    states = [label for label in others if label not in (*_PLACEHOLDERS, *_USUAL_CODES)]
    if len(set(good)) > 1 and states:
        return states
    if others:
        return [min(others, key=lambda label: (label in _PLACEHOLDERS, label in _USUAL_CODES))]
    return ["1"] if good == ["0"] else ["0"]


def _notes_on_labels(labels: RewardLabels, bad: list[str], values: list[str]) -> list[str]:
    understood = (
        f"Read {quoted(labels.good, LONG_LIST)} as good and {quoted(bad, LONG_LIST)} as bad."
    )
    doubtful = [label for label in bad if label in _USUAL_CODES]
    if doubtful and not labels.bad:
        understood += f" If that means unknown, give --missing {doubtful[0]!r}."
    notes = [understood]
    absent = [label for label in labels.good if plain_value(label) not in values]
    if absent and len(labels.good) > 1:
        notes.append(f"{WARNING}No reward is {quoted(absent)}, which --good names.")
    return notes


def _read_threshold(labels: RewardLabels) -> tuple[str, float]:
    """The comparison and the number in a label such as ">=30"."""
    match = _THRESHOLD.fullmatch(labels.good[0])
    if match and len(labels.good) == 1 and not labels.bad:
        threshold = read_numbers([match[2]])[0]
        if not np.isnan(threshold):
            return match[1], threshold
    raise ValueError(
        "a threshold in --good is >, >=, < or <= and then a number, such as '>=30', with no "
        f"other --good or --bad; not {quoted(labels.good + labels.bad)}"
    )


def _by_threshold(column: Column, labels: RewardLabels, is_unknown: list[bool]) -> Decoded:
    comparison, threshold = _read_threshold(labels)
    numbers = read_numbers(column.texts)
    is_placeholder = np.isin([text.casefold() for text in column.texts], _PLACEHOLDERS)
    is_missing = np.array(is_unknown) | is_placeholder
    is_good = _COMPARISONS[comparison](numbers, threshold)
    meaning = np.select([is_missing, np.isnan(numbers)], [MISSING, OTHER], default=is_good)

    uses = column.uses()
    n_good = uses[meaning == GOOD].sum()
    n_read = uses[is_state(meaning)].sum()
    if n_good in (0, n_read):
        notes = [f"{WARNING}All readings are on one side of --good '{labels.good[0]}'."]
    else:
        share = f"{n_good:,} of {n_read:,} readings"
        notes = [f"Read values {comparison} {threshold:g} as good: {share}."]
    if grouped := [text for text in column.texts if "," in text and THOUSANDS.fullmatch(text)]:
        value = numbers[column.texts.index(grouped[0])]
        notes.append(f"Commas were read as in {grouped[0]!r} = {value:g}.")
    for code in outlying_codes(np.unique(numbers[is_state(meaning)])):
        notes.append(
            f"{WARNING}The reading {code:g} was compared with the threshold. If it means unknown, "
            f"give --missing={code:g}."
        )
    complaint = "is not a number, which the threshold in --good needs"
    return Decoded(meaning.astype(np.int8), complaint, notes)
