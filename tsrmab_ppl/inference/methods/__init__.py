"""The ways to fit a posterior. Start at `interface.py`.

table                the methods by name, and which can use a prior
exact                enumeration, under a finite prior
conjugate            the exact posterior of tabular arms under Dirichlet priors
quadrature/          adaptive quadrature and rejection sampling, under Beta priors
mcmc/                NUTS
variational          Laplace's method and a mean-field guide
pooled/              a hierarchical prior with very many arms
any_numpyro/         any other kernel or guide of NumPyro's
custom               a user's own function
target               the density that samplers and guides work on
adaptive_importance  importance sampling, for evidence and for refits with reading errors
random_keys          quick random numbers for compiled code
"""
