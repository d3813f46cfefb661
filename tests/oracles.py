"""Slow, plain formulations that share no code with the library, and shared examples."""

import itertools
from functools import cache

import numpy as np
from hypothesis import strategies as st

import tsrmab_ppl as tp

NAN = np.nan


def one_arm(*episodes):
    rows = [[NAN if cell == "-" else float(cell) for cell in text.split()] for text in episodes]
    return tp.History(np.array(rows)[..., None])


SMALL = one_arm("1 - 1 1 - - 0 0", "- - 0 - 1 1 - 1")
TWO_MODES = one_arm("1 - 1 - 1 - 1 - 0 - 0 - 0 - 0 - " * 20)
FIXED = tp.Arms([0.3, 0.4, 0.5, 0.6], [0.7, 0.6, 0.5, 0.4])

inner = st.floats(0.02, 0.98)
episodes = st.integers(1, 6).flatmap(
    lambda n: st.lists(
        st.lists(st.sampled_from([0, 1, NAN]), min_size=n, max_size=n), min_size=1, max_size=3
    )
)


def stationary(p01, p11):
    return p01 / (1 + p01 - p11)


def paths(seen, p01, p11, a01, a11, initial):
    """Every path of states that agrees with one episode, with its probability."""
    for path in itertools.product((0, 1), repeat=len(seen)):
        if all(np.isnan(y) or y == x for x, y in zip(path, seen, strict=True)):
            probability, good = 1.0, initial
            for x, y in zip(path, seen, strict=True):
                probability *= good if x else 1 - good
                good = ((p01, p11) if np.isnan(y) else (a01, a11))[x]
            yield path, probability


def path_log_likelihood(rows, *chain):
    with np.errstate(divide="ignore"):
        return sum(np.log(sum(p for _, p in paths(row, *chain))) for row in rows)


def forward_log_likelihood(rows, p01, p11):
    """The forward algorithm, for arrays of parameters."""
    total = 0
    for row in rows:
        good = stationary(p01, p11)
        for y in row:
            if not np.isnan(y):
                total, good = total + np.log(good if y else 1 - good), y
            good = p01 + (p11 - p01) * good
    return total


def value_iteration_advantage(w, subsidy, p01, p11, a01, a11, discount, depth=150):
    """Q(pull) - Q(rest) at belief w, for an array of subsidies, on three truncated chains."""
    chains = np.empty((3, depth, 1))
    chains[:, 0, 0] = a01, a11, w
    for n in range(1, depth):
        chains[:, n] = p01 + (p11 - p01) * chains[:, n - 1]
    value = np.zeros((3, depth, len(subsidy)))
    for _ in range(int(np.log(1e-11) / np.log(discount)) + 1):
        pull = chains + discount * (chains * value[1, 0] + (1 - chains) * value[0, 0])
        rest = subsidy + discount * np.concatenate([value[:, 1:], value[:, -1:]], axis=1)
        value = np.maximum(pull, rest)
    return (pull - rest)[2, 0]


def liu_zhao(w, p01, p11):
    """The average-reward index of an arm that ignores pulls, case by case."""

    def drift(x):
        return p01 + (p11 - p01) * x

    if not min(p01, p11) < w < max(p01, p11):
        return w
    if p11 < p01:
        if w >= drift(p11):
            return p01 / (1 + p01 - w)
        if w >= stationary(p01, p11):
            return p01 / (1 + p01 - drift(p11))
        return (w + p01 - drift(w)) / (1 + p01 - drift(p11) + drift(w) - w)
    if w >= stationary(p01, p11) - 1e-13:
        return w / (1 - p11 + w)
    wait, reached = 0, p01
    while reached <= w:
        wait, reached = wait + 1, drift(reached)
    loss = w - drift(w)
    return (loss * (wait + 1) + reached) / (1 - p11 + loss * wait + reached)


def tree_value(chains, budget, length, choices):
    """The best value over the sets of arms that `choices(beliefs)` allows, by plain recursion."""

    @cache
    def value(beliefs, left):
        if left == 0:
            return 0.0
        best = 0.0
        for arms in choices(beliefs):
            total = sum(beliefs[k] for k in arms)
            for found in itertools.product((0, 1), repeat=budget):
                after = [c[0] + (c[1] - c[0]) * w for c, w in zip(chains, beliefs, strict=True)]
                probability = 1.0
                for k, x in zip(arms, found, strict=True):
                    probability *= beliefs[k] if x else 1 - beliefs[k]
                    after[k] = chains[k][2 + x]
                total += probability * value(tuple(after), left - 1)
            best = max(best, total)
        return best

    return value(tuple(chain[4] for chain in chains), length)


def play(learner, states):
    """Run a learner over fully known states, and return its choices."""
    chosen = []
    for state in states:
        chosen.append(learner.select().tolist())
        learner.observe(state[chosen[-1]])
    return chosen


def full_trace(arms, rounds, seed=0):
    return tp.simulate(arms, "myopic", arms.n_arms, rounds, seed=seed).rewards[0]


def within_error(samples, expected, expected_se=0.0, z=4):
    """Whether the mean over the first axis is within `z` standard errors of `expected`."""
    samples = np.asarray(samples, dtype=float)
    se = np.hypot(samples.std(axis=0, ddof=1) / np.sqrt(len(samples)), expected_se)
    return bool(np.all(np.abs(samples.mean(axis=0) - expected) <= z * se + 1e-12))
