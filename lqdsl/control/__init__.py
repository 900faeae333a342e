"""The real-time controller: one program for all states and parameter values, and a check of each plan."""
