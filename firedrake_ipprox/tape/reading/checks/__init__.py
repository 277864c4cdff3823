"""Comparing the model with what the script computed."""
