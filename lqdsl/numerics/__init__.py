"""Polynomial tools that know no control theory."""
