"""pyadjoint's controls as one vector, with their metric and callbacks."""
