"""Experiments on learners, methods and priors.

regret/           a learner against the policy that knows the parameters
replay            a learner over a recorded trace
calibration       simulation-based calibration; `uniformity` is its test
distances         how far one posterior is from another
prior_comparison  which prior predicts a log best
paper             the paper's two experiments
chunks            running a study in parts; `checkpoint` keeps the finished ones
"""
