"""Whether a fit, and the model behind it, can be trusted.

convergence   R-hat, effective sample size and divergences
mirror_mode   the second mode that pulls at even gaps leave
importance    how far a guide is from the posterior
first_order   a test that each arm is a first-order Markov chain
independence  a test that the arms do not move together
stationarity  tests of the arms' start and of drift, on the residuals of `mixture`
randomisation tests that a trial's pulls were drawn as its chances say
tabular_doubts  where the prior alone decides for tabular arms, and swapped labels
predictive    replicated readings, and the pointwise log likelihood
evidence      how well a prior predicts a log; `smc` is for priors whose arms share parameters
"""
