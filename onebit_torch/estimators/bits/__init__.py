"""The form that holds the rows as bits, for tables too wide for d × d sums."""
