"""The kinds of node, each with its value and derivatives."""
