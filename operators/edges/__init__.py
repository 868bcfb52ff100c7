"""The stage keyed by edge: video states in, admit and evict decisions out."""
