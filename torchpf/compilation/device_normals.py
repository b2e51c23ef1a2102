"""Normals in one CUDA kernel, where torch's operations take a hundred passes over the memory.

torch builds normals.cu when it is first called, with the runtime compiler that it brings along.
"""

import functools
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

NormalPairs = Callable[[Tensor, Tensor, Tensor], Tensor]  # as `threefry.normal_pairs`


def elementwise_kernel(source: str, device: torch.device) -> Callable[..., Tensor] | None:
    if device.type != "cuda":
        return None
    from torch.cuda.jiterator import _create_jit_fn

    return _create_jit_fn(source)


@functools.cache
def fused_normal_pairs(device: torch.device, reference: NormalPairs) -> NormalPairs | None:
    """None unless the kernel builds, and repeats the `reference` on a trial."""
    counters = (torch.arange(-32, 32, device=device) * 67_108_859).int()
    trial = counters, counters[:3], counters[3:5, None]
    try:
        source = Path(__file__).with_name("normals.cu").read_text()
        if (kernel := elementwise_kernel(source, device)) is None:
            return None
        fused = functools.partial(_launch, kernel, counters.new_tensor([[0], [1]]))
        return fused if torch.allclose(fused(*trial), reference(*trial), 0, 1e-5) else None
    except Exception:  # the reference gives the same numbers
        return None


def _launch(
    kernel: Callable[..., Tensor], members: Tensor, elements: Tensor, positions: Tensor, key: Tensor
) -> Tensor:
    bits = kernel(elements, positions[:, None, None], members, key[0], key[1])
    return bits.contiguous().view(torch.float32)
