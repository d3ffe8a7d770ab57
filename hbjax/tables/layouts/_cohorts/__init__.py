"""What the layouts `counts` and `survivors` share, and the steps of reading a cohort table.

A table by period has one of three shapes, which `shape.py` turns into one list of cells:

    Across                  Down, wide          Down, long
    cohort   0   1   2      month   A    B      cohort  month  active
    A      100  80  70      0     100   90      A       0      100
    B       90  75          1      80   75      A       1       80

`direction.py` tells across from down, and `across.py` or `down.py` then gives the columns their
roles. `periods.py` parses the labels of the periods. Survivors go on to become `curves.py`'s
array, which `shares.py` turns into counts and `falling.py` checks.
"""
