"""One model of a driven cache. Plain nginx is its case with no decisions."""
