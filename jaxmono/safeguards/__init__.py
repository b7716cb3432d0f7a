"""Reasons to doubt that data are what a test takes them for. All of this runs on the host."""
