"""What is minimised, as the solvers see it: values, derivatives, inner product and units."""
