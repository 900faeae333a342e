"""The search for a free horizon."""
