"""Calibrators, sequential tests, change detectors and conformal p-values."""
