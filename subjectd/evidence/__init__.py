"""Building, rendering and verifying reports, seals and statistics."""
