"""Showing a fit as text and as a page. Nothing here estimates."""
