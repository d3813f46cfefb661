"""Learners that choose pulls while they learn the parameters."""
