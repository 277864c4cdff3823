"""A model as nodes between flat arrays, and the sweeps over them."""
