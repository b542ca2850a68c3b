"""Starting from HTK's files, and writing them."""
