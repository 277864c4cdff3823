"""Facts about function spaces: their nodes, their weights, and other meshes."""
