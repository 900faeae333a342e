"""Solving one program: the backend and the clock, the scaling, and the ways to more digits."""
