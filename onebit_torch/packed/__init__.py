"""Rows stored as packets, in .1bit files."""
