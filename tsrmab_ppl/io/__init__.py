"""Users' logs, rosters and model files in; tables out.

Start at `logs.read_log` or `roster.read_roster`. They rest on four layers, each of which imports
only those listed before it:

    files    a file or a DataFrame as a `Table` of text
    cells    what a heading or a cell stands for: a role, a reward, an action, a name
    time     from dates or numbers to rounds and episodes
    layout   which column is which, and what is only a margin

`notes` words and orders what the user is told, `models` loads a prior, and `sheets` writes CSV.
"""
