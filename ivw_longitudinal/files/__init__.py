"""Bytes to a typed table: formats, encodings and labels."""
