"""The bandit itself: a hidden Markov model for each arm. Start at `chains.py`.

chains           the general arm, with the textbook filter and smoother
family           the two kinds of arm behind one interface
program          the model in NumPyro, with its hidden states and with them summed out
rules            the budget, what is earned and seen, and the limits on pulls
history          the data; `record` is a history that grows, and `chances` a trial's randomisation
likelihood       which form of the likelihood suits which arms

Two states:
arms             the parameters
belief           one step of filtering: transition, emission and Bayes' rule
memory           an arm's last reading and the rounds since, which fix its belief
entry            where arms start, if that is taken from their first readings
counts           the sufficient statistic when readings are exact; `tally` is its batched form
forward_filter   the forward algorithm from reading to reading, for readings with errors
drift            the same round by round, for arms whose chains change

Any number of states:
tabular_arms     the parameters and rewards; `state_labels` matches their axes by label
tabular_history  the data, as users hold them
moves            the likelihood and the beliefs where states are seen
"""
