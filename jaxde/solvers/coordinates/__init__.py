"""The search along each coordinate."""
