"""The stage keyed by video: requests in, each video's state at each edge out."""
