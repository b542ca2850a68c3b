"""Lexicons, n-gram models and word grammars."""
