"""The paper's Algorithm 1: a trigger and two controllers that steer one latent state."""

from torch_tln.control.inference import InferenceController
from torch_tln.control.learning import LearningController
from torch_tln.control.loop import ClosedLoop
from torch_tln.control.trace import Trace
from torch_tln.control.trigger import Trigger

__all__ = ["ClosedLoop", "InferenceController", "LearningController", "Trace", "Trigger"]
