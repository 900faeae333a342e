"""``lqdsl check``."""

import dataclasses
import os

from lqdsl.cli.commands import CommandOutput
from lqdsl.cli.failures import Exit, Failure
from lqdsl.proving.certificate import checker
from lqdsl.results.tables import MissingPackageError


def check(name: str) -> CommandOutput:
    """The problem of a certificate, and what is proved about it."""
    try:
        verdict = checker()
    except MissingPackageError as error:
        raise Failure(Exit.BACKEND, str(error)) from None
    try:
        proof = verdict.check(os.path.expanduser(name))
    except verdict.reading.UnreadableError as error:
        raise Failure(Exit.STORAGE, str(error)) from None
    failure = None if proof.holds else Failure(Exit.UNPROVED, f"not proved: {proof.unproved[0]}")
    return CommandOutput(str(proof), {"holds": proof.holds, **dataclasses.asdict(proof)}, failure)
