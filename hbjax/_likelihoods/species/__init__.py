"""Species sampling, seen as a partition or as a sequence of discoveries."""
