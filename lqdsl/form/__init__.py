"""The standard form of a problem, and the trajectories that it is about."""
