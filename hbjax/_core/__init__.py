"""Checks, pytrees, text and types: what every layer uses."""
