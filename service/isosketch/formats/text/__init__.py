"""Text formats: delimited tables and JSON."""
