"""All that depends on private parts, or on faults, of Firedrake and pyadjoint."""
