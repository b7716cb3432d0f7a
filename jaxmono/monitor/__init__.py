"""`Monitor`, which tests a live stream and can save its state."""
