"""Discriminative training of HMM speech recognisers, in JAX."""
