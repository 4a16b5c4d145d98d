"""Compressed activations, and packed data sets."""
