"""Reading a script, with its controls, constraints and norms, into a model to evaluate."""
