"""From a posterior to advice.

request    which round is to be decided, and who may be pulled in it
goal       what is earned, and how arms are ranked for it; `two_state_goal` and `tabular_goal`
doubts     signs that the advice is not what was meant
recommend  the arms to pull in that round; `reach` sets them beside who is lapsed
departures what the limits and a lottery do to that list, and what they cost
futures    simulated rounds after a log; `forecast` adds up what a budget buys in them
backtest   earlier forecasts against what happened; `verdict` judges them
held_out   simulates the rounds after a cut; `one_step` predicts them where only pulls are read
"""
