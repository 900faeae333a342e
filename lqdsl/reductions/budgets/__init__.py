"""Convex integral constraints that take more than one solve."""
