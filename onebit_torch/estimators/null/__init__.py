"""What the product of two unrelated columns would be, given how each is distributed."""
