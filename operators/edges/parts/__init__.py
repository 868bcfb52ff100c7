"""The engine for parts, under --parts and --partial."""
