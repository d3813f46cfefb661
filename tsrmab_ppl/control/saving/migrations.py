"""Bringing a learner that an earlier release saved to the keys of today's format."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...model.arms import checked_arms
from ...model.history import no_history
from ...model.memory import N_LAST_VALUES
from ...model.record import Record
from ..learners import LearnerState
from ..player import Player
from .archive import arrays_under, prefixed, require_keys
from .keys import EVENT_FIELDS, HEADER_KEYS, STATE_FIELDS, TURN_FIELDS, arrays_by_key

_FORMAT_1_LASTS = 3
"""Format 1 knew no readings at rest, so an arm was last read bad, read good, or not read."""
_CHAIN_FIELDS = ("position", "inverse_mass", "step_size")


def current_header(where: object, header: dict[str, Any]) -> dict[str, Any]:
    """A header of any format, checked, with every key of today's."""
    added_since: dict[str, Any] = {} if header["format"] > 2 else {"entry": "stationary"}
    if header["format"] > 1:
        require_keys(where, header, HEADER_KEYS - added_since.keys())
        return header | added_since
    added_since |= {"marks": {}, "versions": None, "seen": None}
    expected = HEADER_KEYS - added_since.keys() | {"fitted_at"}
    header = {"policy_digest": None} | header  # The earliest files of format 1 have none.
    require_keys(where, header, expected)
    return header | added_since


def current_arrays(
    where: object, header: dict[str, Any], arrays: dict[str, np.ndarray], fresh: Player
) -> dict[str, np.ndarray]:
    """The saved arrays under today's keys. What an earlier release did not hold comes from `fresh`,
    a player that has just started from the saved pulls."""
    turn = arrays_by_key(fresh.turn, TURN_FIELDS)
    state = arrays_by_key(fresh.state, STATE_FIELDS)
    if header["format"] == 1:
        _require_format_1_keys(where, header, arrays, fresh)
        events = {key: arrays[key] for key in EVENT_FIELDS}
        acted = {"acted": fresh.record.history().acted}
        return events | acted | turn | state | _format_1_state(header, arrays, fresh)
    if header["format"] >= 3:
        return arrays
    # Format 2 has no particles, so its next refit is a full one.
    arrays = {key: x for key, x in state.items() if key.startswith("state.particles.")} | arrays
    if not fresh.settings.rules.limited:
        arrays = turn | arrays  # The earliest files of format 2 leave the round to the pulls.
    population = fresh.settings.method.prior.population
    if population and population.design and population.design.unknown.any():
        # That release gave arms with no covariates a term of their own, so its chains may have
        # more dimensions than the model has now. They start anew.
        arrays = arrays | {key: x for key, x in state.items() if ".warm" in key}
    return arrays


def _require_format_1_keys(
    where: object, header: dict[str, Any], arrays: dict[str, np.ndarray], fresh: Player
) -> None:
    method = fresh.settings.method
    has_fitted = header["fitted_at"] is not None
    expected = set(EVENT_FIELDS)
    if method.name == "exact":
        expected.add("evidence.log_joint")
    if method.name == "nuts" and has_fitted:
        expected |= {f"evidence.{name}" for name in _CHAIN_FIELDS}
    if fresh.settings.learner == "thompson":
        expected |= {"learner.visits", "learner.stretch"}
    if has_fitted:
        prefix = "learner.drawn" if fresh.settings.learner == "thompson" else "learner.points"
        expected |= {f"{prefix}.{name}" for name in method.prior.parameter_names}
    if has_fitted and fresh.settings.learner == "bayes-ucb":
        expected.add("learner.weights")
    require_keys(where, arrays, expected)


def _format_1_state(
    header: dict[str, Any], arrays: dict[str, np.ndarray], fresh: Player
) -> dict[str, np.ndarray]:
    """Its NUTS chains were joint over the arms, so they are left behind, and start anew."""
    state = _format_1_clock(header, arrays, fresh)
    support = fresh.settings.method.prior.support
    one_draw = {
        name: values[None] for name, values in arrays_under(arrays, "learner.drawn").items()
    }
    draws = arrays_under(arrays, "learner.points") or one_draw  # Shaped (draw, arm).
    if not support:
        by_arm_and_run = {name: values.T[:, None] for name, values in draws.items()}
        return state | prefixed("state.posterior.points", by_arm_and_run)

    state["state.posterior.evidence"] = arrays["evidence.log_joint"][:, None]
    if "learner.weights" in arrays:
        state["state.posterior.weights"] = arrays["learner.weights"].T[:, None]
    elif draws and (rows := support.locate(checked_arms(draws)[0])) is not None:
        state["state.posterior.points"] = rows[:, None, None]
    return state


def _format_1_clock(
    header: dict[str, Any], arrays: dict[str, np.ndarray], fresh: Player
) -> dict[str, np.ndarray]:
    clock = {}
    if header["fitted_at"]:
        episode, round_ = header["fitted_at"]
        if episode == fresh.record.episode:
            clock["state.clock.since"] = np.array([fresh.record.round - round_])
    has_dynamic_episodes = fresh.state.clock.visits is not None
    if has_dynamic_episodes:
        n_arms = fresh.settings.rules.n_arms
        visits = arrays["learner.visits"].reshape(n_arms, -1, _FORMAT_1_LASTS)
        visits = np.pad(visits, ((0, 0), (0, 0), (0, N_LAST_VALUES - _FORMAT_1_LASTS)))
        clock["state.clock.visits_at_draw"] = visits.reshape(n_arms, -1, 1)
        clock["state.clock.previous"] = arrays["learner.stretch"][None]
    return clock


def current_tabular_form(
    where: object, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A tabular learner. Format 3 has a row of states and pulls for each round, and no method."""
    if header["format"] > 3:
        return header, arrays
    needed = {"states", "pulled", "turn.time", "settings", "fingerprints"}
    require_keys(where, (arrays.keys() | header.keys()) & needed, needed)
    arrays = dict(arrays)
    states, pulled = arrays.pop("states"), arrays.pop("pulled")
    n_ended, n_arms = int(arrays["turn.time"]), states.shape[-1]
    if states.shape != pulled.shape or len(states) - n_ended not in (0, 1):
        raise ValueError(f"{where} is damaged: its states and pulls are not of {n_ended} rounds")

    record = Record(no_history(n_arms), header["settings"]["episode_length"])
    for round_ in range(n_ended):
        record.add(states[round_, None], pulled[round_, None])
    log = record.history()
    arrays |= arrays_by_key(log.events, EVENT_FIELDS) | {"actions": log.event_actions}
    if len(states) > n_ended:
        arrays |= {"readings": states[-1], "selection": pulled[-1]}
    added = {
        "history": [log.shape, log.elapsed, None, [], None],
        "settings": header["settings"] | {"method": "auto"},
        "fingerprints": header["fingerprints"] | {"method": None},
    }
    return header | added, arrays


def current_chunk(results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of a study. In format 3 a tabular calibration always ranked among 99 draws."""
    if results.keys() == {"ranks"}:
        return results | {"draws": np.full(len(results["ranks"]), 99)}
    return results


def with_draws_cut(n_draws: int, state: LearnerState) -> LearnerState:
    """A learner of format 1 holds more draws. It acts on them all until it refits."""
    points = state.posterior.points[..., :n_draws]
    return state._replace(posterior=state.posterior._replace(points=points))
