"""Checks on a finished trajectory. They trust neither the solver nor the formulation."""
