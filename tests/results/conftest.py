import pytest
import torch

import torchpf as pf
from torchpf.results.forecast import Forecast


def counting(*shape):
    return torch.arange(torch.Size(shape).numel(), dtype=torch.float64).reshape(shape)


@pytest.fixture
def make_result():
    """Results whose numbers all differ, so that a mix-up shows. The sd is 2, or 3 if predicted."""

    def make(batch=(), count=4, dim=2, width=1, **changes):
        mean, observed = counting(*batch, count, dim), 100 + counting(*batch, count, width)
        fields = {
            "mean": mean,
            "variance": torch.full_like(mean, 4),
            "observed": observed,
            "predicted": observed + 0.5,
            "predicted_variance": torch.full_like(observed, 9),
            "steps": 2 * torch.arange(1, count + 1),
            "failed": torch.zeros(batch, dtype=torch.bool),
        }
        return pf.Result(seed=0, **fields | changes)

    return make


@pytest.fixture
def make_forecast():
    """Forecasts whose quantile at the level q is the mean plus 10 q."""

    def make(batch=(), levels=(0.05, 0.5, 0.95), **changes):
        mean = counting(*batch, 3, 2)
        return Forecast(
            steps=torch.tensor([7, 8, 9]),
            mean=mean,
            variance=torch.full_like(mean, 4),
            levels=levels,
            quantiles=torch.stack([mean + 10 * level for level in levels]),
            particles=torch.zeros(*batch, 5, 2),
            log_weights=torch.zeros(*batch, 5),
            seed=0,
            **changes,
        )

    return make
