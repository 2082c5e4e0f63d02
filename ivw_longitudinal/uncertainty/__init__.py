"""Ways to measure the sampling error of the curves."""
