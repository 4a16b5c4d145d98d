"""Layers, the Quantizer, its Packet, and the rules for scale."""
