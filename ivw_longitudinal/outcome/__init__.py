"""Models of the outcome."""
