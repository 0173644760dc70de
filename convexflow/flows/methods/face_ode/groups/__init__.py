"""The inverse flow on a product of balls, as an ODE on each face. The method is our own.

With w = w0 + Aᵀz and u_g = w_g / radius_g, the flow is z′ = b − Σ λ_g c_g, where c_g is the
gradient of ½‖u_g‖² in z, and λ ≥ 0 is the least-squares fit of b by the c_g of the groups with
‖u_g‖ = 1. While the same groups are in use this is a smooth ODE. A phase ends when another group
reaches its sphere, and x jumps, or when some λ_g falls to zero.
"""
