"""A corpus made ready for training: its features in shards, and their alignments."""
