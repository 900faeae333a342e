"""The documented import path of ``Margin``."""

from lqdsl.check.faults import Margin

__all__ = ["Margin"]
