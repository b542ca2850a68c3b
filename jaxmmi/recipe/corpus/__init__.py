"""From what a run is given to shards of features."""
