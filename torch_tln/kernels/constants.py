"""The numbers that the settling kernels share with their PyTorch form, `dynamics.stepping`."""

from typing import NamedTuple

#: The *outcome* of a drive is the index of its attractor, or one of these codes: it is still
#: moving, it came to rest elsewhere, or it holds NaN or infinity.
MOVING, RESTING, NOT_FINITE = -1, -2, -3
#: The number of steps between two checks for a state at rest.
CHECK_INTERVAL = 32


class Constants(NamedTuple):
    """A chain as a kernel takes it. `dynamics.basins` and `dynamics.stepping` define the terms.

    `beta`, `curvature` and `ball_radius` each bound a set of drives whose attractor is known. They
    are -∞ where the chain does not use that set.
    """

    c: float
    inhibition: float  # A = 1 + δ
    excitation: float  # E = ε + δ
    alpha: float
    beta: float
    curvature: float
    rate: float
    ball_radius: float
    tolerance: float
    max_drive: float
    resting_speed: float
