"""From a table to data: one layout a file."""
