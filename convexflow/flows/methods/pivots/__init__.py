"""Exact flows of polyhedral potentials: from event to event, with a solver for each face."""
