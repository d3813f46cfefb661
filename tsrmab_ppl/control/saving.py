"""A player as plain data and arrays, and back."""

import warnings
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np

from ..inference.fit import InferenceWarning
from ..model.arms import Arms
from ..model.arrays import Array
from ..model.belief import LASTS
from ..model.history import Pulls, from_pulls
from ..model.identity import is_same
from ..model.priors import described, for_arms
from ..model.rules import Rules
from .archive import FORMAT, group, grouped, versions
from .player import Health, Player
from .recipe import as_recipe


def _named(state: Any) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in paths}


def snapshot(player: Player) -> tuple[dict[str, Any], dict[str, Array]]:
    recipe, history, own = player.recipe, player.record.history(), player.recipe.mapping.function
    header = {
        "format": FORMAT,
        "prior": recipe.method.model.description,
        "policy": None if own else recipe.mapping.name,
        "policy_digest": own and own.answers,
        "marks": recipe.marks,
        "versions": versions(),
        "settings": recipe.settings | {"seed": player.seed},
        "history": [history.shape, history.elapsed, history.arm_names],
        "generator": player.rng.bit_generator.state,
        "selection": None if player.selection is None else player.selection.tolist(),
        "seen": None if player.seen is None else player.seen.tolist(),
        "health": player.health,
    }
    # What is no array, such as the record kept for a user's method, follows from the pulls.
    state = {name: x for name, x in _named(player.state).items() if hasattr(x, "dtype")}
    arrays = grouped("pulls", history.events._asdict()) | {"acted": history.acted}
    return header, arrays | grouped("state", state) | grouped("turn", _named(player.turn))


def restore(
    learner: str,
    header: dict[str, Any],
    arrays: dict[str, Array],
    where: Any,
    given: dict[str, Any],
) -> Player:
    """`given` holds the prior, policy and method that the user passed again, or None for each."""
    settings, marks = dict(header["settings"]), header.get("marks", {})
    saved = {"prior": described(**header["prior"]), "policy": header["policy"]}
    saved["method"] = None if marks.get("method") else settings["method"]
    shape, elapsed, names = header["history"]
    given = given | {"prior": for_arms(given["prior"], names)}
    for name, value in given.items():
        if saved[name] is None and value is None:
            raise ValueError(f"{where} was saved with your own {name}; pass it as {name}=")
        if saved[name] is not None and value not in (None, saved[name]):
            raise ValueError(f"{where} was saved with {name} {saved[name]!r}, not {value!r}")
    prior, policy, method = (saved[name] or given[name] for name in saved)
    rules = Rules(**{f.name: settings.pop(f.name) for f in fields(Rules) if f.name in settings})
    seed, _ = settings.pop("seed"), settings.pop("method")
    recipe = as_recipe(learner, prior, rules, policy, method, **settings)

    history = from_pulls(
        Pulls(**group(arrays, "pulls")), shape, elapsed, names, arrays.get("acted")
    )
    player = Player(recipe, seed, history)
    player.rng.bit_generator.state = header["generator"]
    player.selection = None if header["selection"] is None else np.array(header["selection"], int)
    player.seen = header.get("seen") and np.array(header["seen"])
    player.turn = replace(player.turn, **group(arrays, "turn"))
    player.health = [Health(*row) for row in header["health"]]
    changed = _changed(header, player)
    for role in changed:
        warnings.warn(
            f"The {role} does not give the {'priorities' if role == 'policy' else 'values'} it "
            f"gave when {where} was saved, or cannot be shown to. The learner goes on under the "
            f"{role} given now.",
            InferenceWarning if role == "prior" else UserWarning,
            stacklevel=3,
        )
    if "prior" not in changed:
        state = (
            group(arrays, "state") if header["format"] > 1 else _format_1(header, arrays, player)
        )
        leaves = [state.get(name, x) for name, x in _named(player.state).items()]
        player.state = jax.tree.unflatten(jax.tree.structure(player.state), leaves)
    return player


def _changed(header: dict[str, Any], player: Player) -> list[str]:
    """The roles of the user's functions that are not those that were saved."""
    marks, recipe, same_versions = (
        header.get("marks", {}),
        player.recipe,
        header.get("versions") == versions(),
    )
    own = recipe.mapping.function
    answers = {
        "prior": recipe.method.model.description.get("digest") != header["prior"].get("digest"),
        "policy": header.get("policy_digest") != (own and own.answers),
    }
    return [
        role
        for role, now in recipe.marks.items()
        if answers.get(role)
        or (now and marks.get(role) and not is_same(marks[role], now, same_versions))
    ]


def _format_1(header: dict[str, Any], arrays: dict[str, Array], player: Player) -> dict[str, Array]:
    """The state in a file of format 1. Its NUTS chains, joint over the arms, start anew."""
    old, record, support = (
        group(arrays, "learner"),
        player.record,
        player.recipe.method.model.support,
    )
    state = {}
    if (fitted_at := header["fitted_at"]) and fitted_at[0] == record.episode:
        state["clock.since"] = np.array([record.round - fitted_at[1]])
    if "visits" in old:
        state["clock.previous"] = old["stretch"][None]
        state["clock.visits_at_draw"] = np.pad(
            old["visits"].reshape(len(old["visits"]), -1, 3), ((0, 0), (0, 0), (0, LASTS - 3))
        ).reshape(len(old["visits"]), -1, 1)
    points = group(old, "points") or {name: x[None] for name, x in group(old, "drawn").items()}
    if not support:
        return state | grouped("posterior.points", {n: x.T[:, None] for n, x in points.items()})
    state["posterior.evidence"] = arrays["evidence.log_joint"][:, None]
    if "weights" in old:
        state["posterior.weights"] = old["weights"].T[:, None]
    elif points and (rows := support.locate(Arms(**points)[0])) is not None:
        state["posterior.points"] = rows[:, None, None]
    return state
