"""Reading rewards as people write them: 0 and 1, labels, or a measurement with a threshold."""

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array
from ..model.checks import some
from ..model.covariates import outlying_codes
from .tables import Column

MISSING = -1
OTHER = -2
"""A cell that is neither a state nor missing."""

NOT_AVAILABLE = ("na", "n/a", "#n/a", "<na>", "nan", "null")
_WORDS = (
    dict.fromkeys(("true", "t", "yes", "y"), "1")
    | dict.fromkeys(("false", "f", "no", "n"), "0")
    | dict.fromkeys(NOT_AVAILABLE, "")
)
# These mean "missing", unless one of them is the other label of a pair such as rain/none.
_MARKS = ("none", "-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?")
_USUAL_CODES = ("-1", "9", "-9", "99", "-99", "999", "-999", "-9999", "unknown", "missing")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]$|=.")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([,'\s]\d{3})+(\.\d+)?")
_THRESHOLD = re.compile(r"(>=|<=|>|<|≥|≤)\s*(.+)")
_COMPARISONS = {
    ">": operator.gt,
    ">=": operator.ge,
    "≥": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "≤": operator.le,
}


def plain_number(text: str) -> str:
    """One spelling for all ways to write a number in lower case; empty if `text` is not one."""
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", text):
        return f"{float(text.replace(',', '.')) + 0.0:.17g}"
    return ""


def plain_reward(text: str) -> str:
    """Either "1", "0", "" for missing, or else the label in lower case."""
    text = " ".join(text.casefold().split())
    return plain_number(text) or _WORDS.get(text, text)


def read_numbers(texts: Sequence[str]) -> Array:
    """NaN for what is no number. Commas mark thousands if they always group by three."""
    texts = [text.casefold().strip("$€£% ").replace("\N{MINUS SIGN}", "-") for text in texts]
    with_commas = [text for text in texts if "," in text and text[-1].isdigit()]
    if all(map(_THOUSANDS.fullmatch, with_commas)):
        texts = [re.sub(r"[,'\s]", "", x) if _THOUSANDS.fullmatch(x) else x for x in texts]
    return np.array([float(plain_number(text) or "nan") for text in texts])


class RewardLabels(NamedTuple):
    """What the user said of the rewards."""

    good: list[str]
    bad: list[str]
    missing: list[str]


class Decoded(NamedTuple):
    meaning: Array
    """Each distinct text as 1, 0, `MISSING` or `OTHER`."""
    complaint: str
    """What to say of a text that is `OTHER`."""
    notes: list[str]


def decode_rewards(column: Column, labels: RewardLabels) -> Decoded:
    plain = [plain_reward(text) for text in column.texts]
    unknown = {"", *map(plain_reward, labels.missing)}
    good = [plain_reward(label) for label in labels.good] or ["1"]
    if clash := [label for label in good if label and label in unknown]:
        raise ValueError(f"--missing names the label of the good state, {clash[0]!r}")
    if labels.bad and not labels.good:
        raise ValueError("--bad needs --good")
    # A column may hold the very label ">=30".
    if any(_THRESHOLD.fullmatch(label) and label not in plain for label in good):
        return _by_threshold(column, labels, [label in unknown for label in plain])

    bad, notes = ["0"], []
    complaint = (
        "is not a reward: write 0 or 1, or give --good with the good label, or with a threshold "
        "such as '>=30'"
    )
    if labels.good:
        bad = _bad_labels(column, labels, plain, unknown)
        good_text, bad_text = (some(list(map(repr, x)), 12) for x in (labels.good, bad))
        complaint = (
            f"is a third label, beside the good {good_text} and the bad {bad_text}; if it is a "
            "state, repeat --good or --bad for each label"
        )
        notes = [f"Read {good_text} as good and {bad_text} as bad."]
        if doubtful := [label for label in bad if label in _USUAL_CODES and not labels.bad]:
            notes[0] += f" If that means unknown, give --missing {doubtful[0]!r}."
        absent = [repr(x) for x, label in zip(labels.good, good, strict=True) if label not in plain]
        if absent and len(good) > 1:
            notes.append(f"Warning: No reward is {some(absent)}, which --good names.")
    meaning = dict.fromkeys(_MARKS, MISSING)
    meaning |= dict.fromkeys(bad, 0) | dict.fromkeys(good, 1) | dict.fromkeys(unknown, MISSING)
    decoded = np.array([meaning.get(label, OTHER) for label in plain], dtype=np.int8)
    return Decoded(decoded, complaint, notes)


def _bad_labels(
    column: Column, labels: RewardLabels, plain: list[str], unknown: set[str]
) -> list[str]:
    """Those that were named; or beside one good label the commonest other, and beside several all
    others that do not look like codes for "unknown"."""
    good = [plain_reward(label) for label in labels.good]
    uses = np.bincount(column.codes, minlength=len(plain))
    by_use = dict.fromkeys(plain[i] for i in np.argsort(-uses, kind="stable"))
    others = [label for label in by_use if label not in (*unknown, *good)]
    if not all(good) or (others and not set(good) & set(plain)):
        raise ValueError(
            f"{column.table.name}: --good is {some(list(map(repr, labels.good)))}, but the rewards "
            f"are {', '.join(map(repr, others[:6]))}"
        )
    if labels.bad:
        bad = [plain_reward(label) for label in labels.bad]
        if both := set(bad) & set(good):
            raise ValueError(f"--good and --bad both name {both.pop()!r}")
        return bad
    states = [label for label in others if label not in (*_MARKS, *_USUAL_CODES)]
    if len(set(good)) > 1 and states:
        return states
    others.sort(key=lambda label: (label in _MARKS, label in _USUAL_CODES))
    return others[:1] or ["1" if good == ["0"] else "0"]


def _by_threshold(column: Column, labels: RewardLabels, is_unknown: list[bool]) -> Decoded:
    match = _THRESHOLD.fullmatch(labels.good[0])
    cut = read_numbers([match[2]])[0] if match else np.nan
    if not match or np.isnan(cut) or len(labels.good) > 1 or labels.bad:
        raise ValueError(
            "a threshold in --good is >, >=, < or <= and then a number, such as '>=30', with no "
            f"other --good or --bad; not {some(list(map(repr, labels.good + labels.bad)))}"
        )
    numbers = read_numbers(column.texts)
    is_missing = np.array(is_unknown) | np.isin([x.casefold() for x in column.texts], _MARKS)
    is_good = _COMPARISONS[match[1]](numbers, cut)
    meaning = np.select([is_missing, np.isnan(numbers)], [MISSING, OTHER], is_good)

    uses = np.bincount(column.codes, minlength=len(meaning))
    n_good, n_read = uses[meaning == 1].sum(), uses[meaning >= 0].sum()
    notes = [f"Read values {match[1]} {cut:g} as good: {n_good:,} of {n_read:,} readings."]
    if n_good in (0, n_read):
        notes = [f"Warning: All readings are on one side of --good '{labels.good[0]}'."]
    if grouped := [text for text in column.texts if "," in text and _THOUSANDS.fullmatch(text)]:
        value = numbers[column.texts.index(grouped[0])]
        notes.append(f"Commas were read as in {grouped[0]!r} = {value:g}.")
    for code in outlying_codes(np.unique(numbers[meaning >= 0])):
        notes.append(
            f"Warning: The reading {code:g} was compared with the threshold. If it means unknown, "
            f"give --missing={code:g}."
        )
    complaint = "is not a number, which the threshold in --good needs"
    return Decoded(meaning.astype(np.int8), complaint, notes)


def read_rewards(column: Column, labels: RewardLabels, hint: str) -> Array:
    """Each cell as 1, 0 or `MISSING`."""
    meaning, complaint, notes = decode_rewards(column, labels)
    for text, value in zip(column.texts, meaning, strict=True):
        if value == OTHER or (value == 0 and _SPREADSHEET_ERROR.match(text)):
            remedy = f"if it means unknown, give --missing {text[:20]!r}"
            raise column.error(text, f"{complaint}; {remedy}{hint}")
    column.table.notes.extend(notes)
    return meaning[column.codes]
