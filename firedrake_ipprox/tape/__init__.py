"""Taped Firedrake models as problems that the core can solve."""
