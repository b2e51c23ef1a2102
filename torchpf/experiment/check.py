"""`torchpf check`: whether this installation gives right answers on a device, and how quickly."""

import importlib.metadata
import math
import platform
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

import torchpf as pf
from torchpf.compilation.device_normals import fused_normal_pairs
from torchpf.compilation.native import build
from torchpf.compilation.policy import obstacle
from torchpf.experiment.execution.job import explain
from torchpf.methods.base import Method
from torchpf.numerics.threefry import normal_pairs
from torchpf.support.clock import synchronize

REPLICAS = 16
BIAS, SIGMAS = 0.1, 6.0  # allowed in the mean over the replicas: deviations, and standard errors
# Rounding may change a resampling in a few replicas, so the median is held to this many deviations.
ROUNDING = 1e-3
METHODS = (
    pf.SIR(500),
    pf.GuidedSIR(500),
    pf.OptimalProposal(300),
    pf.ParticleSmoother(pf.SIR(500)),
    pf.ImplicitFilter(100),
    pf.ImplicitSmoother(100),
    pf.WeakVar4D(),
    pf.KalmanFilter(),
    pf.EnKF(200),
    pf.ETKF(100),
    pf.LETKF(100, half_width=1e3),
    pf.LocalImplicitFilter(100),
)
PARTICLES, VARIABLES = 200_000, 4000  # of the two timed jobs


class Line(NamedTuple):
    text: str
    failed: bool = False


def check(requested: str | None) -> Iterator[Line]:
    """The report, line by line. By default the device is a GPU, if there is one."""
    device = _usable(requested or ("cuda" if torch.cuda.is_available() else "cpu"))
    yield from map(Line, _installation(device))
    yield Line("\nThe error of each method on a linear model, in standard deviations:")
    yield Line(f"  {'':21}{'from Kalman':13}{'from the CPU':14}a seed repeats")
    for method in METHODS:
        try:
            yield _accuracy(method, device)
        except Exception as error:
            yield Line(f"  {type(method).__name__:21}FAILED: {explain(error)}", True)
    yield Line("\nSeconds for a second run:")
    yield from _speed(device)


def _usable(name: str) -> torch.device:
    try:
        return torch.zeros((), dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"the device {name!r} cannot be used, with float64: {reason}") from None


def _installation(device: torch.device) -> Iterator[str]:
    libraries = (f"{x} {importlib.metadata.version(x)}" for x in ("numpy", "scipy", "lightning"))
    yield f"torchpf {pf.__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield f"torch {torch.__version__}, {', '.join(libraries)}"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        yield f"device: {card.name}, {card.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"
    else:
        no_gpu = "" if torch.cuda.is_available() else ". torch finds no GPU"
        yield f"device: {device}{no_gpu}"
    yield f"C compiler: {'works' if build('normals') else 'none works, so the CPU is slower'}"
    yield f"torch.compile: {obstacle(device) or 'tried below'}"
    if device.type != "cpu":
        fused = fused_normal_pairs(device, normal_pairs)
        yield f"random numbers: {'in one kernel' if fused else 'by torch operations, so slower'}"


def _linear_model() -> pf.StateSpaceModel:
    dynamics = pf.Stepper(lambda x: 0.6 * x + 0.3 * x.roll(1, -1), 3, 0.2, locations=range(3))
    sensors = pf.GaussianObservation(0.5, indices=[0, 2])
    return pf.StateSpaceModel(pf.Gaussian([0.0] * 3, 1.0), dynamics, sensors)


def _run(*arguments: Any, compile: bool = False) -> pf.Result:
    with warnings.catch_warnings(action="ignore", category=pf.AssimilationWarning):
        return pf.assimilate(*arguments, seed=0, compile=compile, progress=False)


def _accuracy(method: Method, device: torch.device) -> Line:
    values = torch.tensor([[0.9, -0.4], [math.nan, 0.3], [1.1, 0.8]], dtype=torch.float64)
    record = pf.Observations(values.expand(REPLICAS, -1, -1), every=2)
    exact, here = (_run(_linear_model(), record, each) for each in (pf.KalmanSmoother(), method))
    first, second = (_run(_linear_model().to(device), record, method) for _ in range(2))
    assert exact.variance is not None
    deviation, means = exact.variance.sqrt(), first.mean.cpu()
    errors = ((means - exact.mean) / deviation)[:, -1]  # where a filter equals a smoother
    error, allowed = errors.mean(0).abs(), BIAS + SIGMAS * errors.std(0) / REPLICAS**0.5
    difference = ((means - here.mean) / deviation).abs().amax((1, 2)).median()
    repeats = torch.equal(first.mean, second.mean)
    failed = not ((error <= allowed).all() and difference <= ROUNDING and repeats)
    from_cpu = "-" if device.type == "cpu" else f"{difference:.0e}"
    cells = f"{type(method).__name__:21}{error.max():<13.3f}{from_cpu:14}"
    return Line(f"  {cells}{'yes' if repeats else 'no':5}{'FAILED' if failed else 'ok'}", failed)


def _speed(device: torch.device) -> Iterator[Line]:
    jobs = [
        (pf.problems.lorenz63_weak(), pf.SIR(PARTICLES), [50, 100], "Lorenz-63"),
        (pf.problems.lorenz96(VARIABLES), pf.LETKF(40, 7), [1, 2], f"{VARIABLES} variables"),
    ]
    for model, method, steps, subject in jobs:
        record = pf.simulate(model, steps, seed=0, compile=False).observations
        yield Line(f"  {type(method).__name__}({method.ensemble_size()}) on {subject}")
        seconds, result = _timed(model, record, method)
        yield Line(f"    {'cpu':19}{seconds:<8.3f}threads: {torch.get_num_threads()}")
        try:
            if device.type != "cpu":
                own, result = _timed(model.to(device), record, method)
                yield Line(f"    {device.type:19}{own:<8.3f}speed-up: {seconds / own:.1f}")
            if isinstance(method, pf.SIR) and not obstacle(device):
                yield _compiled(model, record, method, result, seconds)
        except Exception as error:
            yield Line(f"    FAILED: {explain(error)}", True)


def _compiled(
    model: pf.StateSpaceModel, record: Any, method: Method, eager: pf.Result, on_cpu: float
) -> Line:
    label = f"    {model.device.type + ', compiled':19}"
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        seconds, result = _timed(model, record, method, compile=True)
    if refusals := [x for x in caught or () if "eagerly" in str(x.message)]:
        return Line(f"{label}not possible: {refusals[0].message}")
    assert eager.variance is not None
    failed = not ((result.mean - eager.mean).abs() <= BIAS * eager.variance.sqrt()).all()
    verdict = ". FAILED: it differs from the eager run" * failed
    return Line(f"{label}{seconds:<8.3f}speed-up: {on_cpu / seconds:.1f}{verdict}", failed)


def _timed(model: pf.StateSpaceModel, *job: Any, compile: bool = False) -> tuple[float, pf.Result]:
    """By the real time, since the CPU may have several threads."""
    for _ in range(2):
        synchronize(model.device)
        start, result = time.perf_counter(), _run(model, *job, compile=compile)
    synchronize(model.device)
    return time.perf_counter() - start, result
