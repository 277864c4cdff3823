"""What the script did, as far as its tape shows."""
