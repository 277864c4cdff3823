"""The loop over barrier subproblems, and the run that drives and stops it."""
