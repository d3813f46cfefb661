"""Learners, which choose pulls while they learn the parameters. Start at `learners.py`.

learners     Thompson sampling (the paper's Algorithm 1), Bayes-UCB, and their table
baselines    random choice and the simple rules; `own` is a user's learner
schedule     when a learner draws anew
settings     a learner's settings, checked once
player       one run of a learner, round by round
public       `ThompsonSampler` and `BayesUCB`; `round_input` checks what they are given
saving/      a learner as a file, in every format
tabular_runs     the same learners on tabular arms; `tabular_sampler` is the public one
"""
