"""Affine and convex expressions of the states and inputs, and the relations between them."""

from lqdsl.model.expressions.expression import Expression

__all__ = ["Expression"]
