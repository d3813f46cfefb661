"""`HierarchicalPrior` for very many arms: integrate each arm out, and fit what they share.

docs/reference/pooled.md derives the method, and gives its sources.

method             the fit, step by step
marginal           the search for the hyperparameters' posterior, and the draws of the arms
arm_integrals      each arm's marginal likelihood, by importance sampling
hyperparameters    a quadratic form of their likelihood, and a Gibbs sampler under it
trend_information  that form's curvature in a trend
drift_regression   the sampler's step for a trend, its shocks and their scales
evidence           the prior's score in a comparison, where it has drift
"""
