"""Table readers and synthetic problems."""
