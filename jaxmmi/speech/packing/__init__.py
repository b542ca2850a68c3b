"""Ragged work on the host that turns lattices, transcripts and graphs into padded batches."""
