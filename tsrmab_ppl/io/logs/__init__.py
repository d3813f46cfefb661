"""From a user's log to a `History`.

reading   `read_log`, step by step
repeats   rows that share an arm and a round
timing    readings that follow their row's pull
chances   the probability with which each pull was to be made
lots      the file in which a lottery keeps those
report    the notes that say how the log was understood
"""

from .reading import read_log

__all__ = ["read_log"]
