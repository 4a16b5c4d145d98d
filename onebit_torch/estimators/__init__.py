"""Running sums of packets, plus a solver."""
