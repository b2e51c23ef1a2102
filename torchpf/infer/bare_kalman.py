"""`KalmanFilter` for its likelihood alone: the same beliefs, but no probes of their linearity.

Inference runs the filter thousands of times, and takes its warnings from a few whole runs.
"""

import dataclasses

from torchpf.methods.context import Analysis, Context
from torchpf.methods.kalman.kalman_filter import Belief, KalmanFilter, correct, describe, predict
from torchpf.statespace.data.readings import Reading


@dataclasses.dataclass(frozen=True)
class BareKalman(KalmanFilter):
    def update(self, context: Context, state: Belief, reading: Reading) -> tuple[Belief, Analysis]:
        prediction = predict(context, state, reading, probed=False)
        state, correction = correct(context, prediction, reading)
        return state, describe(state, correction)
