"""From the declarations to the standard form."""
