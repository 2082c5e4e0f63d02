"""Parsing formulas, their history terms, and design matrices."""
