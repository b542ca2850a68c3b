"""Gaussian selection: finding the few Gaussians that hold nearly all of a frame's likelihood."""
