"""A controller as C. The solver is the plain source in ``c/``; only its sizes and tables are generated."""
