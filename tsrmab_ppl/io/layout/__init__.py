"""Which column of a log is which, and which rows and columns are only margins.

A log is in long form (a row for each round and arm), in wide form (a row for each round and a
column for each arm), or transposed (a row for each arm and a column for each round).

    roles        `Layout`, the answer; finding a role's column by its name
    content      choosing between columns of arms, or of states, by what they hold
    forms        `find_layout`, for long and wide form
    transposed   recognising a transposed log, and turning it into long form
    margins      totals, tags and remarks
"""
