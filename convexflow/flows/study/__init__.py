"""The distance from smooth flows to their limit."""
