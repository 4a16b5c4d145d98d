"""Which ranks take part: islands, subgroups, and ranks that leave or join."""
