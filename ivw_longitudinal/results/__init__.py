"""Fits, their summaries and their storage."""
