"""The numbers that a kernel needs to know about a chain."""

import math
from typing import NamedTuple

import torch

from torch_tln.dynamics import basins, stepping
from torch_tln.dynamics.chain import Chain


class Constants(NamedTuple):
    """`basins` and `stepping` define them. A set that the chain lacks gets a bound of -∞."""

    c: float
    inhibition: float  # A = 1 + δ
    relief: float  # E = ε + δ
    alpha: float
    beta: float
    bend: float
    rate: float
    reach: float
    tolerance: float
    huge: float
    resting_speed: float

    @staticmethod
    def of(chain: Chain, dtype: torch.dtype) -> "Constants":
        return Constants(
            c=chain.c,
            inhibition=1 + chain.delta,
            relief=chain.epsilon + chain.delta,
            alpha=chain.alpha,
            beta=chain.beta if chain.has_polytopes else -math.inf,
            bend=basins.bend(chain) if chain.has_cone else -math.inf,
            rate=chain.rate,
            reach=-math.inf if chain.has_cone else basins.reach(chain),
            tolerance=stepping.TOLERANCE,
            huge=min(stepping.HUGE * chain.c, torch.finfo(dtype).max),
            resting_speed=stepping.resting_speed(chain, dtype),
        )
