"""Long implicit steps, which pass over small jumps: the flow of a large problem at a loose tol."""
