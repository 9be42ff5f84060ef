"""A record as a report, a figure or a file."""
