"""Regret studies. Start at `study.py`.

study       `regret_study`: its settings and its result
runs        the random numbers of each run, and feeding them to the game
game        a learner and its benchmark playing a batch of runs
results     summaries of a study; `comparison` pairs several
bound       the paper's bound
"""
