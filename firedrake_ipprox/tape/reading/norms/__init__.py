"""Norms of something else than the control: of a taped quantity, or of a gradient."""
