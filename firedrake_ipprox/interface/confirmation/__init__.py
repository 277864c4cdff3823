"""Confirming a result by running the script, or its solves, once more."""
