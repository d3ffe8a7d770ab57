"""The sources of species and of successes: a sample by the default method, or a model."""
