"""Tests on live streams, with state that can be saved."""
