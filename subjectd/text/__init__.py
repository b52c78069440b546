"""Finding personal data and protected attributes in text and payloads."""
