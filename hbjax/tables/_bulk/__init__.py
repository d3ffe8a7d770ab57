"""The bulk of a large table: the rows between its head and its tail, which stay in Arrow.

`rows.py` drops the rows that are not data, and `columns.py` encodes a column. Neither makes a
Python object for each cell. `arrays.py` has the operations on Arrow's arrays that both need.
"""
