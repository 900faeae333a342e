"""Changes of a form that help the solve. Each maps evidence back, and knows no claim."""
