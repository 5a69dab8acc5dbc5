"""The table of runs.

layout.py    the header: where it is, and which column is which
sheets.py    a file -> rows of cells
workbooks.py the same for xlsx
numbers.py   decimal commas and separators of thousands
runs.py      rows of cells -> settings and results
writing.py   new rows, in the manner of those that are there
"""
