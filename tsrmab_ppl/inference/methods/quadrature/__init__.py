"""A near-exact posterior under `BetaPrior`, where each arm's posterior lies on a plane.

method     the method and its fit
cubature   the evidence and the moments, by adaptive Gauss-Legendre quadrature
envelope   draws, by rejection sampling
conjugate  the other parameters, where every state is seen
"""
