"""Keeping compact codes in place of the tensors that autograd saves for backward."""
