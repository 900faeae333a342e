"""What a problem is declared from: a system, constraints, costs and a hold."""
