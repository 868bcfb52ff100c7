"""The nginx backend: its cache files, its configuration, and how entries are removed."""
