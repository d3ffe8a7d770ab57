"""The sources of waiting times: the data by the default method, or a model."""
