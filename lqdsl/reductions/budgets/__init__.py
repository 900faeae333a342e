"""Convex integral constraints that no added input can stand for, as a short sequence of problems without them."""
