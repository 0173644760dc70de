"""Implicit steps, each of which is a proximal problem and so needs no face."""
