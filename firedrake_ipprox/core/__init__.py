"""The optimisation methods, on flat NumPy arrays. Nothing here imports Firedrake."""
