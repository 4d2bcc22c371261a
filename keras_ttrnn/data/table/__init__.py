"""Turn a CSV, TSV or xlsx file, or a DataFrame, into examples. `reading.py` runs these stages:

1. `files.py` reads a CSV, a workbook or a DataFrame into the `Cells` of `cells.py`.
2. `columns.py` turns each column's cells into floats, with `numbers.py` and `dates.py`.
3. `time_columns.py` finds the columns that give the time, and `ordering.py` sorts by them.
4. `features.py` makes the model's inputs from the sorted rows.
5. `reading.py` itself cuts the rows into windows or groups, and splits those three ways.
"""
