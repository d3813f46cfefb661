"""A small simulated programme, written apart from the library's own simulator."""

import numpy as np
from scipy.special import expit

import tsrmab_ppl as tp


def programme(members, trend, seed=0, entry="given", enrols=True, late=0.3, effect=1.0):
    """Members join engaged, some of them late. The lapsed are called more often, at random."""
    rng = np.random.default_rng(seed)
    weeks = len(trend)
    logits = np.array([[-1.8], [0.8]]) + rng.normal(0, 0.6, members)
    joins = np.where(rng.random(members) < late, rng.integers(weeks // 2, size=members), 0)
    states, chance = np.full((2, weeks, members), np.nan)
    called = np.zeros((weeks, members), bool)
    p01, p11 = expit(logits + trend[0])
    first = 0.9 if enrols else p01 / (1 + p01 - p11)
    p_good = 0
    for week, shift in enumerate(trend):
        state = rng.random(members) < np.where(joins == week, first, p_good)
        states[week] = np.where(joins <= week, state, np.nan)
        if week < weeks - 1:
            chance[week] = np.where(joins <= week, np.where(state, 0.2, 0.5), np.nan)
            called[week] = rng.random(members) < chance[week]
        p_good = expit(logits[1 * state, np.arange(members)] + shift + effect * called[week])
    return tp.History(states, pulled=called, entry=entry, chance=chance)
