"""Trials whose chances a user has written."""
