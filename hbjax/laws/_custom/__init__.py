"""The laws of trials whose chances a user has written, and which need not be smooth."""
