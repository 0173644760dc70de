"""Explicit steps of first order."""
