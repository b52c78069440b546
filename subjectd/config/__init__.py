"""The configuration file and the places that it names."""
