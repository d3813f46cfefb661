"""Policy mappings, which turn known parameters into pulls, and their values.

mappings    the table of policies; `whittle`, `optimal` and `own` are the larger ones
ranking     from priorities to the arms at the top; `limits` keeps to who may be pulled
budget      what may be spent, and the choice that keeps to it; `lottery` draws a part by lot
rounds      the order of a round, which every simulator and learner follows
rankers     beliefs and priorities for a batch of runs
simulation  a policy on a known system; `value` is its expected reward

For tabular arms:
tabular_index       the Whittle index, and indexability
relaxation          the linear program, and its bound
tabular_mappings    the policy mappings, on states or on beliefs
tabular_simulation  playing a policy on known arms
"""
