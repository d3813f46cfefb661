"""What a lottery shows of the pulls, and what one would.

trial      a log with chances, by round and arm
rules      the policies that are judged, as each round's probabilities
question   which of those are asked for, and their budgets
scores     the doubly robust estimator, and the guesses that sharpen it
sums       their totals for one rule, and whether the log supports it
evaluate   each rule's gain, from the randomisation
power      the chance that a pilot shows those gains
findings   what either of those two tells a funder
"""
