"""Experiments: regret, replay of traces, calibration and the paper."""
