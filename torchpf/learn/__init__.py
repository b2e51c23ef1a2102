"""Networks inside models: train them on states, or fit them to observations through a filter."""

from torchpf.learn.likelihood import MaximumLikelihood, fit
from torchpf.learn.losses import log_likelihoods, truncated_log_likelihoods
from torchpf.learn.networks import Corrected, Dense, PeriodicConv
from torchpf.learn.proposals.proposal_network import ProposalNetwork
from torchpf.learn.proposals.proposal_training import train_proposal
from torchpf.learn.storage import load, save
from torchpf.learn.training import RolloutTraining, train

__all__ = [
    "Corrected",
    "Dense",
    "MaximumLikelihood",
    "PeriodicConv",
    "ProposalNetwork",
    "RolloutTraining",
    "fit",
    "load",
    "log_likelihoods",
    "save",
    "train",
    "train_proposal",
    "truncated_log_likelihoods",
]
