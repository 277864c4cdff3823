"""Primal-dual steps with an exact or a quasi-Newton Hessian."""
