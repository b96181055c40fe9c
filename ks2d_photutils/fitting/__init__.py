"""The best parameters for a fixed number of sources, and their limits."""
