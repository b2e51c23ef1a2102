"""A copy of a function that rounds differently stands in for its compiled form."""

import math

import pytest
import torch

from torchpf.compilation.agreement import agrees_with_eager


def rounded_otherwise(x):
    return x.nextafter(torch.full_like(x, math.inf))


def chaotic(x):
    for _ in range(10):
        x = 1000 * x.sin() % 1
    return x


def states(dtype):
    return 2 * torch.randn(5000, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "function",
    [
        chaotic,
        lambda x: x.ceil(),
        lambda x: (x > 1).sum(-1),
        lambda x: (1 - x).sqrt(),
        lambda x: 1 / (x - 1),
        lambda x: (x + 1e4) - 1e4,
    ],
    ids=["chaos", "jumps", "counts", "NaN", "infinity", "cancellation"],
)
def test_rounding_raises_no_alarm(function, dtype):
    x = states(dtype)
    x[::50] = 1.0  # exactly on a threshold
    output = function(rounded_otherwise(x))
    assert agrees_with_eager(output, function, [x], torch.finfo(dtype).eps)


def with_one(value):
    return lambda y: y.flatten().index_fill(0, torch.tensor(7), value).view_as(y)


@pytest.mark.parametrize(("dtype", "small"), [(torch.float32, 1e-2), (torch.float64, 1e-6)])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_wrong_result_is_noticed(dtype, small, scale):
    def function(x):
        return scale * (x.sin() + x.floor())

    x, epsilon = states(dtype), torch.finfo(dtype).eps
    faults = [
        lambda y: y * (1 + small),
        lambda y: y.flip(-1),
        lambda y: y[:-1],
        lambda y: y.half(),
        with_one(100 * scale),
        with_one(math.nan),
    ]
    assert agrees_with_eager(function(x), function, [x], epsilon)
    for fault in faults:
        assert not agrees_with_eager(fault(function(x)), function, [x], epsilon)
