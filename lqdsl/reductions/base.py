"""What a reduction is."""

import abc

from lqdsl.form.evidence import Evidence
from lqdsl.form.standard import StandardForm


class Reduction(abc.ABC):
    """One use of one transformation of a lifted form. It may be wrong: the judge sees only what it maps back.

    Attributes:
        form: The one to solve; the same object as was given if there is nothing to do.
    """

    form: StandardForm

    @abc.abstractmethod
    def invert(self, evidence: Evidence) -> Evidence:
        """Evidence for the form that was given, from that for ``form``."""
