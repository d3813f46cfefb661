"""The bandit itself: a hidden Markov model for each arm. Start at `program.py`.

arms            the parameters
rules           the budget, what is earned and seen, and the limits on pulls
history         the data; `record` is a history that grows, and `chances` a trial's randomisation
program         the model in NumPyro, with its hidden states and with them summed out
belief          one step of filtering: transition, emission and Bayes' rule
memory          an arm's last reading and the rounds since, which fix its belief
entry           where arms start, if that is taken from their first readings
counts          the sufficient statistic when readings are exact; `tally` is its batched form
forward_filter  the forward algorithm, for readings with errors
drift           the same round by round, for arms whose chains change
likelihood      the likelihood, from counts or from the filter
"""
