"""Jobs made of many solves: comparisons, sweeps, closed loops and reports."""
