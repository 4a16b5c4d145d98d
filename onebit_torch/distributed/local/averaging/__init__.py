"""Averaging the ranks' changes, and the outer step on their mean."""
