"""Following one rank's weights, buffers and optimizers as the training loop changes them."""
