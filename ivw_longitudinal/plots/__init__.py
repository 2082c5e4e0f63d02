"""Plots. They read Datasets, and all take var_names, coords, ci_prob and ax."""
