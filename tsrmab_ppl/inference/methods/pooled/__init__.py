"""`HierarchicalPrior` for very many arms: integrate each arm out, and fit what they share.

method           the search for the hyperparameters' posterior, and the draws
arm_integrals    each arm's marginal likelihood, by importance sampling
hyperparameters  a quadratic form of their likelihood, and a Gibbs sampler under it
"""
