"""The record of a fit, the quantities computed from it, and its storage."""
