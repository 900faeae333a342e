"""From a standard form and a mesh to a scaled conic program with named blocks of rows; and the way back."""
