"""The solvers that ship with lqdsl, one module each. Installed as ``lqdsl_backends``."""
