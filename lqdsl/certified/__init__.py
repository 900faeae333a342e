"""The engine of ``Certified``: two programs that bracket the optimum, refined until they meet."""
