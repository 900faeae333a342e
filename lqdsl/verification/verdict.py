"""The documented import path of ``Margin``."""

from lqdsl.check.safety import Margin

__all__ = ["Margin"]
