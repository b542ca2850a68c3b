"""HTK's files, and the mapping between its names and our tying."""
