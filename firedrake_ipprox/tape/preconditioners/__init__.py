"""Approximate inverses of the Newton system, from assembled operators."""
