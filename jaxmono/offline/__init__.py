"""Fits to a whole sample: isotonic regression, the Grenander fit, its band and its shape test."""
