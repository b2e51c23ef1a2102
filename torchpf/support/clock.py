"""The clock by which a run is timed."""

import time

import torch


def clock(device: torch.device) -> float:
    """Seconds of CPU time; or, once an accelerator has finished its queue, of real time."""
    if device.type == "cpu":
        return time.process_time()
    synchronize(device)
    return time.perf_counter()


def synchronize(device: torch.device) -> None:
    torch.get_device_module(device).synchronize(device)
