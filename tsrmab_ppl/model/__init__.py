"""The bandit itself: parameters, observations, priors, the program and its likelihood."""
