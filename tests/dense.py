"""A dense float64 solve of ẏ = c - y + relu(y) W that shares no code with the package.

Each row takes its own steps and is held to the tolerance in every entry. In a batch, one row's
kink would shorten the steps of all, and one row's error would hide in the mean.
"""

import numba
import numpy as np
import torch
from scipy.integrate import RK45


def dense_path(drive, weight, c, times, rtol=1e-8, atol=1e-9):
    """The drives [T, B, n] at `times` [T], from `drive` [B, n] at time zero."""
    stages = np.zeros((7, 7))
    stages[:6, :5], stages[6, :6] = RK45.A, RK45.B
    arrays = (np.array(part, np.float64, order="C") for part in (drive.numpy(), weight.numpy()))
    times = torch.as_tensor(times, dtype=torch.float64).numpy()
    return torch.from_numpy(_dormand_prince(*arrays, float(c), times, rtol, atol, stages, RK45.E))


@numba.njit(cache=True)
def _dormand_prince(starts, weight, c, times, rtol, atol, stages, errors):
    count, n = starts.shape
    path, slopes, trial = np.empty((len(times), count, n)), np.zeros((7, n)), np.zeros(n)
    for row in range(count):
        y, time, step = starts[row].copy(), 0.0, 1e-3
        for number in range(len(times)):
            while time < times[number]:
                h = min(step, times[number] - time)
                for stage in range(7):
                    for k in range(n):
                        trial[k] = y[k]
                    for earlier in range(stage):
                        share = h * stages[stage, earlier]
                        for k in range(n):
                            trial[k] += share * slopes[earlier, k]
                    for k in range(n):
                        slopes[stage, k] = c - trial[k]
                    for j in range(n):
                        rate = trial[j]
                        if rate > 0:
                            for k in range(n):
                                slopes[stage, k] += weight[j, k] * rate
                excess = 1e-6
                for k in range(n):
                    error = 0.0
                    for stage in range(7):
                        error += h * errors[stage] * slopes[stage, k]
                    excess = max(excess, abs(error) / (atol + rtol * abs(y[k])))
                if excess <= 1:
                    y, trial = trial, y
                    time = time + h if h == step else times[number]
                step = h * min(4, max(0.2, 0.8 * excess**-0.2))
            for k in range(n):
                path[number, row, k] = y[k]
    return path
