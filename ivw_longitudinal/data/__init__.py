"""Visits, their history, formulas and files."""
