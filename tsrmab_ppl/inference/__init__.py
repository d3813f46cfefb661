"""From a history and a prior to a posterior. Start at `posterior.py`.

posterior      `infer`, and the two-state `Posterior`; `tabular_posterior` has the other
fitted         what those two share
outside_draws  the same from another tool's draws
fit            what a method returns
summary        the tables of a posterior
effects        what a pull does over a whole log, by the model and by the randomisation
untried        states in which the log never shows a pull, or a rest
hidden_states  the smoother
export         to ArviZ
methods/       exact enumeration, quadrature, MCMC, guides, pooling, and a user's own
online/        the posterior as a learner carries it from round to round
checks/        convergence, the model's assumptions, predictions and evidence
"""
