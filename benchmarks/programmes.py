"""Simulated programmes: members with covariates, weekly states, and some called at random.

`python benchmarks/programmes.py FOLDER` writes the example programme that ships with the library.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import tsrmab_ppl as tp


class Programme(NamedTuple):
    roster: pd.DataFrame
    truth: tp.Arms
    states: np.ndarray
    """By (week, member); NaN before a member joins."""
    called: np.ndarray
    """Nobody in the last week, which is the one to be decided."""
    chance: np.ndarray | None = None

    def history(self, entry: str = "given") -> tp.History:
        names = self.roster.index
        return tp.History(self.states, names, pulled=self.called, entry=entry, chance=self.chance)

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


def enrol(members: int, trend: np.ndarray, seed: int) -> Programme:
    """The same members, less tidy. `trend` is added to everyone's logits, week by week.

    A third join late, and 85% join engaged. Each week 3% of the lapsed leave for good. The lapsed
    are called with chance 0.3, and the engaged with 0.1.
    """
    weeks = len(trend)
    roster, truth, *_ = simulate(members, 1, seed)
    rng = np.random.default_rng([seed, 1])
    logits = logit([[truth.p01, truth.p11], [truth.active_p01, truth.active_p11]])
    logits += rng.normal(0, 0.6, members)  # Some members are keener, in either state.
    joins = np.where(rng.random(members) < 1 / 3, rng.integers(weeks, size=members), 0)
    states, chance = np.full((2, weeks, members), np.nan)
    called = np.zeros((weeks, members), dtype=bool)
    good, has_left = np.zeros(members), np.zeros(members, dtype=bool)
    for week, shift in enumerate(trend):
        state = rng.random(members) < np.where(joins == week, 0.85, good)
        present = (joins <= week) & ~has_left
        states[week, present] = state[present]
        if week < weeks - 1:
            chance[week, present] = np.where(state, 0.1, 0.3)[present]
            called[week] = rng.random(members) < chance[week]
        has_left |= present & ~state & (rng.random(members) < 0.03)
        good = expit(logits[1 * called[week], 1 * state, np.arange(members)] + shift)
    at_last = tp.Arms(*expit(logits.reshape(4, members) + trend[-1]))
    return Programme(roster, at_last, states, called, chance)


def write_example(folder: Path) -> None:
    """Its phone numbers are from a range that is reserved for fiction."""
    programme = enrol(420, np.linspace(0.7, -0.7, 20), seed=0)
    ids = pd.Index([f"m{k:03}" for k in range(420)], name="member")
    programme = programme._replace(roster=programme.roster.set_axis(ids))
    log = programme.log().assign(chance=programme.chance[~np.isnan(programme.states)])
    newcomers = log["member"].isin(ids[-8:])  # They are only in the roster.
    log[~newcomers].to_csv(folder / "programme.csv", index=False)
    roster = programme.roster.drop(columns="income")
    roster.insert(0, "name", [f"Example Member {k}" for k in range(420)])
    roster.insert(1, "phone", [f"07700 900{k:03}" for k in range(420)])
    roster[~np.isnan(programme.states[-1]) | ids.isin(ids[-8:])].to_csv(folder / "roster.csv")


if __name__ == "__main__":
    write_example(Path(sys.argv[1]))
