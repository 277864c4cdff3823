"""Solving the KKT systems of Newton steps, from the matrices of an evaluated model."""
