"""From a ``StateConstraint`` to a variable with bounds and weights."""
