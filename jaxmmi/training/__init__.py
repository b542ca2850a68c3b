"""The jitted step, devices, the training loop and checkpoints."""
