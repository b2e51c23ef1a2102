"""A model's parameters from its observations: their posterior, or their most likely values."""

from torchpf.infer.assignment import assign
from torchpf.infer.evidence import Evidence, log_likelihood
from torchpf.infer.metropolis import sample
from torchpf.infer.search.maximization import maximize
from torchpf.infer.states import forecast, smooth
from torchpf.results.inference.archives import load
from torchpf.results.inference.maximum import Maximum
from torchpf.results.inference.posterior import Posterior

__all__ = [
    "Evidence",
    "Maximum",
    "Posterior",
    "assign",
    "forecast",
    "load",
    "log_likelihood",
    "maximize",
    "sample",
    "smooth",
]
