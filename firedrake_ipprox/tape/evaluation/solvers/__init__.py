"""Solvers for state equations and for their Jacobians."""
