"""Plumbing that every other part builds on: pytrees, checks, arithmetic and schedules."""
