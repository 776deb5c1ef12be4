"""Users' tables: series, records and paths."""
