"""Long simulations and timings. Each file is a script."""
