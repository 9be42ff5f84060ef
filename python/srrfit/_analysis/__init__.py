"""What follows from a record: derived quantities, intervals and diagnostics."""
