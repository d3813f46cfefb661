"""A player as plain data and arrays, and back. Nothing in a file is ever skipped or made up."""

from __future__ import annotations

import warnings
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from ...base.fingerprints import Likeness, fingerprints_by_role, likeness
from ...inference.fit import InferenceWarning
from ...inference.methods.interface import ChainLength
from ...model.history import History, Pulls, from_pulls
from ...model.program import for_arms
from ...model.rules import Rules
from ...priors.builtin import described_prior
from ..catalogue import LEARNERS
from ..player import Player, RefitReport
from ..settings import LearnerSettings, as_learner_settings
from .archive import FORMAT, require_keys, versions
from .keys import (
    EVENT_FIELDS,
    STATE_FIELDS,
    TURN_FIELDS,
    arrays_by_key,
    require_shapes,
    with_arrays,
)
from .migrations import current_arrays, current_header, with_draws_cut


def saved_form(player: Player) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a saved learner."""
    settings = player.settings
    history = player.record.history()
    own_policy = settings.mapping.own
    header = {
        "format": FORMAT,
        "prior": settings.method.prior.saved_description,
        "policy": None if own_policy else settings.mapping.name,
        "policy_digest": own_policy.answers if own_policy else None,
        "marks": fingerprints_by_role(settings.functions),
        "versions": versions(),
        "settings": settings.plain | {"seed": player.seed},
        "history": [history.shape, history.elapsed, history.arm_names],
        "entry": history.entry,
        "generator": player.rng.bit_generator.state,
        "selection": None if player.selection is None else player.selection.tolist(),
        "seen": None if player.seen is None else player.seen.tolist(),
        "health": player.refit_reports,
    }
    return header, _arrays_of(player, history)


def _arrays_of(player: Player, history: History) -> dict[str, np.ndarray]:
    return {
        **arrays_by_key(history.events, EVENT_FIELDS),
        "acted": history.acted,
        **arrays_by_key(player.state, STATE_FIELDS),
        **arrays_by_key(player.turn, TURN_FIELDS),
    }


def restore(
    learner: str,
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    where: object,
    given: dict[str, Any],
) -> Player:
    """`given` holds the prior, policy and method that the user passed again, or None for each."""
    header = current_header(where, header)
    history = _saved_history(header, arrays, where)
    settings = _saved_settings(learner, header, history, where, given)
    player = Player(settings, header["settings"]["seed"], history)
    player.rng.bit_generator.state = header["generator"]
    player.refit_reports = [RefitReport(*row) for row in header["health"]]
    if header["selection"] is not None:
        player.selection = np.array(header["selection"], int)
        if "turn.available" in arrays:
            player.turn = replace(player.turn, available=np.ones((1, history.n_arms), bool))
    if header["seen"] is not None:
        player.seen = np.array(header["seen"])

    likenesses = _likenesses(header, player.settings)
    for role, found in likenesses.items():
        warn_unless_same(role, found, where)
    expected = _arrays_of(player, history)
    if likenesses.get("prior") is Likeness.CHANGED:
        # What was learned under the old prior is of no use. Learn it again from the pulls.
        arrays = expected | {key: x for key, x in arrays.items() if key in TURN_FIELDS}
    else:
        arrays = current_arrays(where, header, arrays, player)
    require_keys(where, arrays, expected)
    require_shapes(where, arrays, expected)
    player.state = with_arrays(player.state, STATE_FIELDS, arrays)
    player.turn = with_arrays(player.turn, TURN_FIELDS, arrays)
    draws_key = "state.posterior.points.p01"
    if draws_key in arrays and arrays[draws_key].shape != expected[draws_key].shape:
        player.before_refit = partial(with_draws_cut, expected[draws_key].shape[-1])
    return player


def _saved_history(header: dict[str, Any], arrays: dict[str, np.ndarray], where: object) -> History:
    require_keys(where, arrays.keys() & EVENT_FIELDS.keys(), EVENT_FIELDS)
    events = Pulls(**{field: arrays[key] for key, field in EVENT_FIELDS.items()})
    shape, elapsed, names = header["history"]
    return from_pulls(events, shape, elapsed, names, arrays.get("acted"), header["entry"])


def _saved_settings(
    learner: str, header: dict[str, Any], history: History, where: object, given: dict[str, Any]
) -> LearnerSettings:
    settings = header["settings"]
    rule_names = [field.name for field in fields(Rules)]
    option_names = [*ChainLength._fields, *LEARNERS[learner].defaults]
    # A rule is left out where it is the paper's.
    required = {"n_arms", "budget", "episode_length", "method", "seed", *option_names}
    require_keys(where, settings, required | settings.keys() & rule_names)

    saved = {
        "prior": described_prior(header["prior"]),
        "policy": header["policy"],
        "method": None if header["marks"].get("method") else settings["method"],
    }
    if given["prior"] != saved["prior"]:
        given = given | {"prior": for_arms(given["prior"], history)}
    for role, value in given.items():
        if saved[role] is None and value is None:
            raise ValueError(f"{where} was saved with your own {role}; pass it as {role}=")
        if saved[role] is not None and value not in (None, saved[role]):
            raise ValueError(f"{where} was saved with {role} {saved[role]!r}, not {value!r}")
    prior, policy, method = (saved[role] or given[role] for role in saved)
    rules = Rules(**{name: settings[name] for name in rule_names if name in settings})
    options = {name: settings[name] for name in option_names}
    return as_learner_settings(learner, prior, rules, policy, method, **options)


def _likenesses(header: dict[str, Any], settings: LearnerSettings) -> dict[str, Likeness]:
    """By role, such as "prior", how the user's functions compare with those that were saved."""
    own_policy = settings.mapping.own
    answers_differ = {
        "prior": settings.method.prior.saved_description.get("digest")
        != header["prior"].get("digest"),
        "policy": header["policy_digest"] != (own_policy.answers if own_policy else None),
    }
    likenesses = {}
    for role, now in fingerprints_by_role(settings.functions).items():
        saved = header["marks"].get(role)
        found = likeness(saved, now, header["versions"], versions()) if saved and now else None
        # An upgrade of JAX may change the answers, so they decide only where fingerprints do not.
        if found is not Likeness.SAME and answers_differ.get(role):
            found = Likeness.CHANGED
        likenesses[role] = found or Likeness.SAME
    return likenesses


def warn_unless_same(role: str, found: Likeness, where: object) -> None:
    """For a learner that is being loaded."""
    if found is Likeness.CHANGED:
        warnings.warn(
            f"The {role} does not give the {'priorities' if role == 'policy' else 'values'} it "
            f"gave when {where} was saved, or cannot be shown to. The learner goes on under the "
            f"{role} given now.",
            InferenceWarning if role == "prior" else UserWarning,
            stacklevel=4,
        )
    elif found is Likeness.UNKNOWN:
        warnings.warn(
            f"{where} was saved under other versions of Python or its packages, and cannot show "
            f"that your {role} is the same. The learner goes on as if it is.",
            stacklevel=4,
        )
