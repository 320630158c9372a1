"""Meander beside PostGIS, DuckDB and SedonaDB. `scripts/benchmark` installs what this needs and runs it."""
