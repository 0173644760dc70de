"""An ODE on each face of a curved set, and located changes of face."""
