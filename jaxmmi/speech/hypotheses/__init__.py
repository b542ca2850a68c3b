"""Where each iteration's batches come from: the competitors, and when they are made again."""
