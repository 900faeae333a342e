"""From a standard form to a simpler one, each with its way back. The solve knows nothing of what they take out."""
