"""Checkpoints and journals, each with its migrations."""
