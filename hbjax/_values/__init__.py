"""What a value means, wherever it comes from: text, a workbook, Parquet, a frame or a list.

Every typed value first becomes the cell that a CSV file would show, and only cells are parsed. So
the reader and `from_dates` agree with each other, and all formats agree among themselves.
"""
