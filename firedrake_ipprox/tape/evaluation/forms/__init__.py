"""UFL forms, differentiated and compiled once for all their uses."""
