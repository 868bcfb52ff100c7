"""What to fetch of a video ahead of its viewers, and when."""
