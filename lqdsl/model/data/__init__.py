"""Numbers, names, dates and functions of time, as users give them."""
