"""From a file or a DataFrame to a table of text, with nothing yet interpreted.

tables      `Table` and `Column`, whose errors say where in the source they are
sources     `read_table`, which tells the kinds of source apart; DataFrames and Parquet
text        CSV and its kin, in any encoding
workbooks   xlsx and other spreadsheets
"""
