"""The checker of certificates. It needs python-flint and nothing else, and runs wherever this folder is copied."""

from .reading import UnreadableError
from .verdict import Proof, check

__all__ = ["Proof", "UnreadableError", "check"]
