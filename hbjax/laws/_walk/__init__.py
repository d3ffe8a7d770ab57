"""Laws of the walk with disasters."""
