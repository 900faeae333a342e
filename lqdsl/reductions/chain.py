"""The reductions in their order."""

from lqdsl.reductions.base import Chain
from lqdsl.reductions.fuel import Fuel
from lqdsl.reductions.infinite import InfiniteHorizon
from lqdsl.reductions.integrals import Integrals
from lqdsl.reductions.peaks import Peaks
from lqdsl.reductions.rates import ContinuousRates, SampledRates


def all_reductions() -> Chain:
    """What every problem goes through before a formulation sees it."""
    return Chain(InfiniteHorizon(), Fuel(), ContinuousRates(), SampledRates(), Peaks(), Integrals())
