"""The posterior as a learner carries it from round to round, for a batch of runs.

interface     what is carried, and the `Updater` that changes it
finite        the weights of a finite prior; `common_shock` adjusts them for Bayes-UCB
refits        compiled refits from counts, under a continuous prior
from_record   a full fit at each refit, which works for any method
reweighting   the same, but seldom, by importance weights on the last fit's draws
belief_state  the beliefs, where an arm's memory cannot give them
"""
