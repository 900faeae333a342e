"""What a solve returns, and the ways to show, store and export it."""
