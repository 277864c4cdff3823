"""What the script did: read from its tape, and checked against what it computed."""
