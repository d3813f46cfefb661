"""Priors over the arms' parameters. A prior is a NumPyro program `prior(n_arms) -> Arms`.

grid, listed, persistent  the finite priors; `finite` has what they share
beta                      independent Beta priors
hierarchical              arms from a learned population; `covariates` has its design matrix
trend                     its term that changes over the rounds
tabular                   the built-in priors of arms with many states
builtin                   the table of them all
own/                      a user's own program: tracing it, and enumerating its discrete sites
checked                   any of them, checked and fixed for some number of arms
sites                     a prior by the names of its sites, for ArviZ and outside samplers
derivatives               what the derivatives of a user's prior show
"""
