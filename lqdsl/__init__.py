"""Linear-quadratic optimal control with path constraints that hold at every instant."""
