"""From statements to nodes, with a function for each kind of statement."""
