"""Keeping packets in place of what autograd saves."""
