"""Using a trained system: to transcribe, to align, and to be scored on held-out speech."""
