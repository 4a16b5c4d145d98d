"""The exact messages by which the ranks agree on what to exchange."""
