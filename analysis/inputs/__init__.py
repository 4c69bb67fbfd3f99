"""Everything that reads what a user wrote: run files, tables and databases."""
