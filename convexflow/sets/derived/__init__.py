"""The oracles that follow from a set's one description."""
