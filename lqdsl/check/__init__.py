"""The only maker of claims. It reads the declared form and plain evidence, and trusts nothing of the solve."""
