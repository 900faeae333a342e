"""A free final time, as a search over problems with fixed ones."""
