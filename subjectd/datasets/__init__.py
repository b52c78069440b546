"""Tables: reading, importing, safe views and compaction."""
