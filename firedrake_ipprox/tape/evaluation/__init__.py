"""Evaluating a model: its values and derivatives. Nothing here knows how it was read."""
