"""The records to come: the trend in the ranks of the values, and the futures that it may bring."""
