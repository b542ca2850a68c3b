"""The ML stage, and the alignments that it trains on."""
