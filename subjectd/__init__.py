"""A daemon that lets a firm prove what it did with each person's data."""

__version__ = "1.0.0"
