"""What was observed, and the model of sources and background proposed for it."""
