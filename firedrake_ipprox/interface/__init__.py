"""What users call: arguments, solvers, display, checkpoints and plots."""
