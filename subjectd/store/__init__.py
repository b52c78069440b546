"""Commit, file writing, recovery and keys."""
