"""Solvers for one barrier subproblem."""
