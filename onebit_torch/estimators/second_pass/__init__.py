"""Reading the rows again, for exact results on what the bits chose."""
