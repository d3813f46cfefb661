"""A near-exact posterior under `BetaPrior`, where each arm's posterior lies on a plane.

method     the method and its fit
cubature   the evidence and the moments, by adaptive Gauss-Legendre quadrature
envelope   draws, by rejection sampling
mesh_draws draws from the cubature's boxes, for a small fit
conjugate  the other parameters, where every state is seen
"""
