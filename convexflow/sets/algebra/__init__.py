"""The set algebra: one lazy operation a file, each with the exact rules that it has."""
