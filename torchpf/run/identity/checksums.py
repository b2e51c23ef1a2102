"""Short records of arrays, which agree if the arrays differ by no more than rounding.

Saved files hold these sums, so the numbers and the blocks below are a part of their format.
"""

import math
import zlib
from typing import Any

import torch
from torch import Tensor

BLOCKS = 2048  # a longer array is summed in this many blocks
NOT_FINITE = -7.25e8  # stands for NaN and the infinities
SPIN_UP = 1e-4  # the relative change, between processors, of a prior that a model run has made

Checksums = dict[str, Any]


def tolerance(dtype: torch.dtype) -> float:
    """The relative error that another processor may make in a number of this type."""
    return max(16 * torch.finfo(dtype).eps, 1e-12) if dtype.is_floating_point else 0.0


def fixed_numbers(*shape: int) -> Tensor:
    """Irregular float64 numbers, 1/2 to 3/2 in size. Integer arithmetic makes them portable."""
    bits = torch.arange(1, math.prod(shape) + 1, device="cpu")
    for _ in range(2):
        bits.mul_(0x45D9F3B).bitwise_and_(2**31 - 1).bitwise_xor_(bits >> 15)
    sizes = (bits >> 1).bitwise_and_(2**16 - 1).double().mul_(2.0**-16).add_(0.5)
    return sizes.mul_(1 - 2 * (bits & 1)).view(shape)


def checksums(values: Tensor, sizes: Tensor, errors: Tensor | None = None) -> Checksums:
    """Weighted sums over blocks of `values`.

    Each value may be off by a tolerance times its entry in `sizes`, plus its entry in `errors`.
    """

    def blocks(tensor: Tensor, fill: float) -> Tensor:
        flat = tensor.detach().cpu().double().flatten().nan_to_num(fill, fill, fill)
        length = max(1, -(-len(flat) // BLOCKS))
        return torch.nn.functional.pad(flat, (0, -len(flat) % length)).view(-1, length)

    rows = blocks(values, NOT_FINITE)
    sums = rows @ fixed_numbers(rows.shape[1])
    # The signs of the weights are irregular, so the errors of a block add in squares.
    scales = blocks(sizes, NOT_FINITE).norm(dim=1)
    slack = torch.zeros_like(sums) if errors is None else blocks(errors, 0.0).norm(dim=1)
    return {"shape": list(values.shape), "sums": sums, "scales": scales, "slack": slack}


def agree(
    old: Checksums, new: Checksums, relative: float, overall: float = 0.0, margin: float = 1.0
) -> bool:
    """Whether the sums differ by no more than rounding.

    Args:
        relative: the tolerance, as a share of each value's size.
        overall: a further one, as a share of the mean size of all the values.
        margin: a factor on the errors that `checksums` was given.
    """
    if old["shape"] != new["shape"]:
        return False
    scales = old["scales"]
    allowed = relative * scales + overall * (scales + scales.mean()) + margin * old["slack"]
    return not ((old["sums"] - new["sums"]).abs() > allowed).any()


def rounding_signature(device: torch.device) -> int:
    """A number that differs between most processors and libraries that round differently."""
    results = []
    for dtype in (torch.float32, torch.float64):
        x = (fixed_numbers(48, 48) / 3).to(device, dtype)
        results += [x.cos(), x.exp(), x.abs().log(), x @ x, x.sum(0), x.add(x.mT, alpha=0.1)]
        results.append(torch.fft.rfft(x).real)
    return zlib.crc32(b"".join(each.cpu().numpy().tobytes() for each in results))
