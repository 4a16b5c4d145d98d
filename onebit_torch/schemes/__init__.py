"""One file a scheme: its wire number, side information, encoding, decoding and noise."""
