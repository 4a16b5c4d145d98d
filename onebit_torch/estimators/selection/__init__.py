"""Choosing a model from noisy moments: its support, threshold or rank."""
