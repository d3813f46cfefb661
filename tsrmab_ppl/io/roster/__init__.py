"""A roster: a row for each arm that takes part now, with what else is known about it.

reading          `read_roster`, step by step
columns          the header, the columns of ids, and those that say who may be pulled
margins          rows that are not members: units under the header, and footers
ids              matching the ids to the log's arms
repeats          several rows for one arm
contact_columns  which columns hold names and phone numbers
contacts         those names and numbers, for the call list
covariates       the other columns, as numbers, dates or text
"""

from .reading import Roster, read_roster

__all__ = ["Roster", "read_roster"]
