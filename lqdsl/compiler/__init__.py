"""From functionals, through the representer basis, to a scaled conic program; and the way back."""
