"""What a line of an access log asks for: which video, which stored part, and for whom."""
