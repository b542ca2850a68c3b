"""The training loops: maximum likelihood, discriminative training and networks."""
