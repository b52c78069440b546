"""Stored and signed formats: bytes in, values out."""
