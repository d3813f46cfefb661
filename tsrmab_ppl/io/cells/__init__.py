"""What a heading or a cell stands for, however it was typed.

headers        the role that a column's name suggests: round, arm, reward, or a part of a time
values         one spelling for a number, a yes or a no; the words for "unknown"
rewards        good and bad states, from 0 and 1, labels or a threshold
actions        pulls and rests
availability   who may be pulled
names          which spellings name the same arm
phones         the phone numbers in a cell, and what to dial for each
"""
