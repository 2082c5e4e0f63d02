"""Synthetic cohorts with a known truth, and studies of them."""
