"""The inverse flow of a group norm, plus an ℓ1 norm, as an ODE on each face. The method is our own.

Let w = w0 + Aᵀz, and let u_g be the part of w_g beyond the ℓ1 weights, over radius_g. The flow is
z′ = −∇f(Σ λ_g c_g), where c_g is the gradient of ½‖u_g‖² in z, and λ ≥ 0 is the fit of the data by
the c_g of the groups with ‖u_g‖ = 1. While the same coordinates are in use this is a smooth ODE. A
phase ends when another group reaches its sphere, and x jumps, when some λ_g falls to zero, or when
a coordinate crosses its ℓ1 weight.

x_g is λ_g u_g, so the entry of a long column is small in u. The steps therefore carry u beside z,
and never form it from Aᵀz, whose terms are far larger.
"""
