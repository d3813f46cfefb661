"""From a log's dates or numbers to rounds that count from 0, and to episodes.

In the order in which a log passes through them:

    parts        `read_time`: joins a time that is spread over columns, such as year and week
    rounds       `read_rounds`: each row's round, with notes on doubtful gaps
    stamps       whether a column holds dates, Unix times, day numbers or whole numbers
    dates        a column of dates, and the order of its days and months
    spellings    the ways to write one date
    timeline     choosing the length of a round
    rhythm       the tests of whether rough times keep to a step
    events       calls that have rows of their own, between the readings
    steps        `Step`, the length of a round, and `Calendar`, the log's name for each round
    episodes     `place_in_episodes`
"""
