"""Declarations, their checks, and the standard form that they reduce to."""
