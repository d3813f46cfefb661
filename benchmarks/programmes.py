"""Simulated programmes: members with covariates, weekly states, and a tenth called at random."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import tsrmab_ppl as tp


class Programme(NamedTuple):
    roster: pd.DataFrame
    truth: tp.Arms
    states: np.ndarray
    """By (week, member); NaN before a member joins."""
    called: np.ndarray
    """Nobody in the last week, which is the one to be decided."""

    def log(self) -> pd.DataFrame:
        week, member = np.nonzero(~np.isnan(self.states))
        dates = pd.date_range("2026-01-05", periods=len(self.states), freq="7D").astype(str)
        return pd.DataFrame(
            {
                "date": pd.Categorical.from_codes(week, dates),
                "member": pd.Categorical.from_codes(member, self.roster.index),
                "engaged": self.states[week, member].astype(int),
                "called": np.where(self.called[week, member], "yes", "no"),
            }
        )


def simulate(members: int, weeks: int, seed: int, strength: float = 1) -> Programme:
    """`strength` scales all that the covariates do. A tenth join late, some in the last week."""
    rng = np.random.default_rng(seed)
    age, distance, noise = rng.standard_normal((3, members))
    region, own_phone = rng.integers(4, size=members), rng.random(members) < 0.6
    roster = pd.DataFrame(
        {
            "age": (30 + 6 * age).round(),
            "distance": np.exp(1.5 + 0.4 * distance).round(1),
            "region": np.array(["north", "east", "south", "west"])[region],
            "own_phone": np.where(own_phone, "yes", "no"),
            "income": (900 + 200 * noise).round(-1),
        },
        pd.Index([f"m{k:06}" for k in range(members)], name="member"),
    )
    level = strength * (0.4 * age + np.array([0.3, 0, 0, -0.3])[region])
    effect = strength * (0.5 * distance + 0.8 * (own_phone - 0.6) - 0.3 * age)
    resting = np.array([[-1.5], [1.0]]) + level + rng.normal(0, 0.5, (2, members))
    active = resting + np.array([[1.0], [0.6]]) + effect + rng.normal(0, 0.3, (2, members))
    truth = tp.Arms(*expit(resting), *expit(active))

    joins = np.where(rng.random(members) < 0.1, rng.integers(weeks, size=members), 0)
    present = np.arange(weeks)[:, None] >= joins
    called = present & (rng.random(present.shape) < 0.1)
    called[-1] = False
    states, good = [], truth.stationary
    for pulled in called:
        states.append(state := rng.random(members) < good)
        good = expit(np.where(pulled, active, resting))[state.astype(int), np.arange(members)]
    return Programme(roster, truth, np.where(present, states, np.nan), called)
