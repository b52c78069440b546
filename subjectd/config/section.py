"""The base of every table in the configuration file."""

from msgspec import Struct


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A misspelt setting is an error, never ignored."""
