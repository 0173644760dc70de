"""Damped Newton steps on a loss that is no quadratic, and the test that it has no minimiser."""
