"""Exchanging gradients as bits at every step, under DDP or FSDP2."""
