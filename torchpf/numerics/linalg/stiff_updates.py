"""`ensemble_updates` for observations far sharper than the forecast, by singular values.

The forms there square the spread's condition number, which these avoid. Shapes are the same.
"""

import math

from torch import Tensor

from torchpf.numerics.linalg.ensemble_updates import Evidence
from torchpf.numerics.linalg.orthogonal import singular_values_and_vectors


def evidence(spread: Tensor, innovation: Tensor) -> Evidence:
    left, values, _ = singular_values_and_vectors(spread)
    along, variances = innovation @ left, 1 + values.square()
    across = (innovation - along @ left.mT).square().sum((-2, -1))
    squared_distance = across + (along[..., 0, :].square() / variances).sum(-1)
    return Evidence(squared_distance, variances.log().sum(-1) / 2)


def perturbed_update(
    spread: Tensor, innovation: Tensor, anomalies: Tensor, errors: Tensor
) -> Tensor:
    left, values, right = singular_values_and_vectors(spread)
    values = values[..., None]
    innovations = (
        left.mT @ (innovation.mT + errors) / math.sqrt(spread.shape[-1] - 1) - values * right
    )
    return anomalies + anomalies @ right.mT @ (values / (1 + values.square()) * innovations)


def square_root_update(spread: Tensor, innovation: Tensor, anomalies: Tensor) -> Tensor:
    left, values, right = singular_values_and_vectors(spread)
    values = values[..., None]
    variances = 1 + values.square()
    shift = values / variances * (left.mT @ innovation.mT) / math.sqrt(spread.shape[-1] - 1)
    return anomalies + anomalies @ right.mT @ (shift + (variances.rsqrt() - 1) * right)
