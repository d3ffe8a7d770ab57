"""Special functions, sums, roots and random variables, exact in their derivatives too."""
