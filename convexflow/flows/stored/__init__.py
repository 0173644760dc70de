"""Paths in files, in the format that docs/saving.md describes. Nothing here knows an integrator."""
