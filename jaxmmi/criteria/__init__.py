"""Training criteria: pure functions of each utterance's totals."""
