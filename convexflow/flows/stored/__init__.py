"""Paths in files, as in docs/internals/file-format.md. Nothing here knows an integrator."""
