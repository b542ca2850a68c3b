"""The second wing: ragged work on the host, from files of speech to the core's padded batches."""
