"""Generated traces, for `hrs generate` and `hrs demo`."""
