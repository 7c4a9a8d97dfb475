"""Checks of the trial itself, which need no model."""
