"""A randomised programme that breaks our model, with each rule's true gain. It is written apart
from the library."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

import tsrmab_ppl as tp


class UntidyTrial(NamedTuple):
    history: tp.History
    rules: dict
    """A user's own."""
    true_gains: dict
    plain: dict
    """The estimates by inverse weights alone."""


def untidy_trial(members, weeks, seed, effect=1.0, ahead=1):
    """Engagement fades, with a holiday, and depends on the last two weeks. The lapsed leave, less
    often if called. The chances follow each member's past. For a gain over several weeks, both
    actions are played on with the same random numbers.
    """
    rng = np.random.default_rng(seed)
    keenness, response = rng.normal(0, 0.8, members), effect * rng.normal(0.8, 0.6, members)
    trend = 0.4 - 0.06 * np.arange(weeks) - (np.arange(weeks) == weeks // 2)
    lots, moves, exits = rng.random((3, weeks, members))

    def chance_of(good, before):
        return 0.15 + 0.25 * ~good + 0.1 * (before & ~good)

    def step(week, good, before, present, called):
        logit = -1.6 + 1.8 * good + 0.8 * before + keenness + trend[week] + called * response
        stays = present & (good | (exits[week] > 0.06 - 0.04 * effect * called))
        return stays & (moves[week] < expit(logit)), good, stays

    def later_total(week, now, called):
        total = 0
        for later in range(week, week + ahead):
            now = step(later, *now, called)
            called = now[2] & (lots[later + 1] < chance_of(*now[:2]))
            total = total + now[0]
        return total

    states, chance = np.full((2, weeks, members), np.nan)
    called, own = np.zeros((2, weeks, members), bool)
    now = rng.random(members) < 0.8, np.ones(members, bool), np.ones(members, bool)
    true_gains, plain = [], []
    for week in range(weeks):
        good, before, present = now
        states[week, present] = good[present]
        if week == weeks - 1:
            break
        p = chance_of(good, before)
        chance[week, present] = p[present]
        called[week], own[week] = present & (lots[week] < p), present & before & ~good
        if week + ahead < weeks:
            budget, lapsed = round(p[present].sum()), present & ~good
            rules = [p * present, own[week], lapsed * min(budget / max(lapsed.sum(), 1), 1)]
            rules = np.array([*rules, present * budget / present.sum()])
            after_call, after_rest = (later_total(week, now, x) for x in (present, ~present))
            weighted = np.where(called[week], after_call / p, -after_rest / (1 - p))
            true_gains.append(rules @ (after_call - after_rest))
            plain.append(rules @ weighted)
        now = step(week, *now, called[week])

    names = "logged", "newly lapsed", "lapsed", "random"
    return UntidyTrial(
        tp.History(states, pulled=called, chance=chance, entry="given"),
        {"newly lapsed": own},
        *(dict(zip(names, np.mean(x, axis=0), strict=True)) for x in (true_gains, plain)),
    )
