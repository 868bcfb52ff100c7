"""Driving a cache that stores every miss, by removing what the job does not want."""
