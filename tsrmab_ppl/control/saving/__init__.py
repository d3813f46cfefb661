"""A learner as a file.

archive     the file itself: a header and arrays
keys        the table from its keys to the fields of a running learner
players     a `Player` to that form, and back
migrations  the files of earlier releases
"""
