"""From a posterior to advice.

request    which round is to be decided, and who may be pulled in it
doubts     signs that the advice is not what was meant
recommend  the arms to pull in that round
forecast   what a budget will buy over the rounds after it
backtest   earlier forecasts against what happened; `held_out` simulates them, `verdict` judges
"""
