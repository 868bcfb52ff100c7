"""What is particular to nginx: its cache files, its configuration, and removal through it."""
