import numpy as np
import pytest
import torch
from torch import nn

from torchpf.numerics.affinity import is_affine

MATRIX = torch.arange(9.0).view(3, 3) + torch.eye(3)


def written_into_a_buffer(x):
    buffer = torch.zeros_like(x)
    buffer[..., 1:] = 2 * x[..., :-1]
    return buffer


def squared_through_a_view(x):
    buffer = torch.ones_like(x)
    view = buffer[..., :1]
    buffer += x
    return view * x


def catching(x):
    try:
        return x.sin()
    except Exception:
        return x


AFFINE = {
    "matrix": lambda x: x @ MATRIX + MATRIX.sin()[0],
    "stencil": lambda x: (x.roll(1, -1) - 2 * x) / 3 + 1,
    "stacked": lambda x: torch.stack([x.sum(-1), x[..., 1], -x[..., 0]], -1),
    "spectral": lambda x: torch.fft.irfft(torch.fft.rfft(x) * 0.5, 3),
    "solved": lambda x: torch.linalg.solve(MATRIX, x.mT).mT,
    "network": nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 3)).eval(),
    "buffer": written_into_a_buffer,
}
# Most of these agree with an affine function on every state that is likely to be tried.
OTHERS = {
    "product": lambda x: x * x.roll(1, -1),
    "inverse": lambda x: 1 / x,
    "quadratic form": lambda x: x @ x.mT,
    "clamp": lambda x: x.clamp(-1e9, 1e9),
    "threshold": lambda x: torch.where(x > 1e9, 0, x),
    "branch": lambda x: x if x.sum() < 1e9 else 0 * x,
    "item": lambda x: x * x[0, 0].item(),
    "list": lambda x: x * x.tolist()[0][0],
    "NumPy": lambda x: torch.from_numpy(np.abs(x.detach().numpy())),
    "rounding": lambda x: x.long().float(),
    "floor": lambda x: x.div(2, rounding_mode="floor"),
    "as a matrix": lambda x: torch.linalg.solve(MATRIX + x[0], MATRIX),
    "view": squared_through_a_view,
    "caught": catching,
    "address": lambda x: x + 0 * x.data_ptr(),
}


@pytest.mark.parametrize("name", AFFINE | OTHERS)
def test_only_affine_functions_are_proved_so(name):
    assert is_affine((AFFINE | OTHERS)[name], torch.ones(2, 3)) == (name in AFFINE)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_function_hides_nothing():
    def bend(x):
        return x + x.sin()

    states = torch.ones(2, 3)
    traced = [torch.jit.trace(bend, states)] if hasattr(torch.jit, "trace") else []
    for compiled in *traced, torch.compile(bend):
        compiled(states)
        assert not is_affine(compiled, states)
