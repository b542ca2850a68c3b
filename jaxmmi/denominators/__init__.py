"""Batches, and each way to sum over the paths of the reference and its competitors."""
