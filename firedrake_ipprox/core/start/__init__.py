"""From any control to the first iterate."""
