"""The inequalities on constrained quantities, and their barrier."""
