"""Smooth flows: where h* is differentiable, z' = b − A∇h*(w0 + Aᵀz) is a stiff ODE.

Its right side is monotone, so a curve with the defect d stays within ∫‖d‖ of the flow. That gives
the error bound, with d sampled at the nodes of each step, between them, and at its start. For
another loss than a quadratic, z' = −∇f(A∇h*(w0 + Aᵀz)), and there is no such bound.

If that loss has no minimiser, z' falls like 1 / s. The steps then follow a `clock` in log s, and
change to `graded` coordinates where other rows of the residual do not fall.
"""
