"""Networks inside models: train them on states, or fit them to observations through a filter."""

from torchpf.learn.likelihood import MaximumLikelihood, fit, truncated_log_likelihoods
from torchpf.learn.networks import Corrected, Dense, PeriodicConv
from torchpf.learn.storage import load, save
from torchpf.learn.training import RolloutTraining, train

__all__ = [
    "Corrected",
    "Dense",
    "MaximumLikelihood",
    "PeriodicConv",
    "RolloutTraining",
    "fit",
    "load",
    "save",
    "train",
    "truncated_log_likelihoods",
]
