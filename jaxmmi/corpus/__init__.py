"""Utterances and their splits."""
