"""Searches around the solve of a fixed problem. They choose what to solve, and claim nothing."""
