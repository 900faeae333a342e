"""Writes certificates for the checker in ``lqdsl.proof``, which takes nothing from here on trust."""
