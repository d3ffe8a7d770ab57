"""Trials whose success probability is harmonic or a power of the index."""
