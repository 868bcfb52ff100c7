"""The engine for whole videos."""
