"""Consuming decisions, and making a cache obey them."""
