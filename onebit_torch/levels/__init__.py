"""The scheme `levels`: a matrix's columns as entropy-coded integers, with the least error."""
