"""All that depends on private parts of Firedrake and pyadjoint."""
