"""Isotonic regression, and the offline and online Grenander fits."""
