"""The LQ kernel in Markov form: cells, trajectories and K(s, t). No solver, no formulation."""
