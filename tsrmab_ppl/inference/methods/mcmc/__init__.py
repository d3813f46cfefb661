"""Markov chain Monte Carlo.

nuts       the method: full fits, and refits for learners
chain      steps of NumPyro's NUTS, and adapting to them
mode_jump  a Metropolis step between the two modes of a Beta posterior
"""
