"""Searches other than DE. Their arithmetic is in `operators`."""
