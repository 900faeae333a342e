"""A documented import path into ``lqdsl.check``."""
