"""Functional principal components of the residuals."""
