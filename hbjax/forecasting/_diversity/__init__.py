"""Hill numbers: their orders, their limits, and the size at which a sample has a coverage."""
