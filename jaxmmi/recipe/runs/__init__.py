"""The run folder: its stages, its results, and what it shares with others."""
