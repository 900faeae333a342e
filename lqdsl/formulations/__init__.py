"""The formulations. Each says which functionals and rows it needs."""

from lqdsl.formulations.base import Formulation
from lqdsl.formulations.certified import Certified
from lqdsl.formulations.discretized import Discretized
from lqdsl.formulations.epsilon import EpsilonTightened
from lqdsl.formulations.soc import SOC

__all__ = ["SOC", "Certified", "Discretized", "EpsilonTightened", "Formulation"]
