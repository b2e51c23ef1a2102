"""Nonlinear data assimilation in PyTorch.

Write a `StateSpaceModel` once, then hand it to `assimilate` with observations and any method.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchpf import infer, problems
from torchpf.implicit.maps import QuadraticMap, RandomMap
from torchpf.io.read import read_observations
from torchpf.io.stations.long_form import read_stations
from torchpf.io.stations.stations import Stations
from torchpf.methods.ensemble.enkf import EnKF
from torchpf.methods.ensemble.etkf import ETKF
from torchpf.methods.ensemble.letkf import LETKF
from torchpf.methods.guided.guided_proposal import GuidedProposal
from torchpf.methods.kalman.kalman_filter import KalmanFilter
from torchpf.methods.kalman.kalman_smoother import KalmanSmoother
from torchpf.methods.local_implicit.local_implicit_filter import LocalImplicitFilter
from torchpf.methods.particle.bootstrap_smoother import BootstrapSmoother
from torchpf.methods.particle.guided_sir import GuidedSIR
from torchpf.methods.particle.hhpf import HHPF
from torchpf.methods.particle.nudging import NudgingFilter
from torchpf.methods.particle.optimal_proposal import OptimalProposal
from torchpf.methods.particle.sir import SIR
from torchpf.methods.smoothing.particle_smoother import ParticleSmoother
from torchpf.methods.windowed.implicit_filter import ImplicitFilter
from torchpf.methods.windowed.implicit_smoother import ImplicitSmoother
from torchpf.methods.windowed.variational import StrongVar4D, Var3D, WeakVar4D
from torchpf.multiscale.homogenization import homogenize
from torchpf.multiscale.slow_fast import SlowFast
from torchpf.numerics.linalg.covariance import Covariance
from torchpf.optimize.gauss_newton import GaussNewton
from torchpf.optimize.gradient_descent import GradientDescent
from torchpf.optimize.lbfgs import LBFGS
from torchpf.results import scores
from torchpf.results.forecast import Forecast
from torchpf.results.result import Result, load
from torchpf.results.verification import Verification
from torchpf.run.analyse import analyse
from torchpf.run.assimilate import assimilate
from torchpf.run.assimilation import Assimilation
from torchpf.run.forecast import forecast
from torchpf.run.simulate import Twin, simulate
from torchpf.run.verification.verify import verify
from torchpf.statespace.dynamics import Dynamics
from torchpf.statespace.external.external_dynamics import External
from torchpf.statespace.model import StateSpaceModel
from torchpf.statespace.observation.distribution import DistributionObservation
from torchpf.statespace.observation.likelihoods import (
    CauchyObservation,
    GaussianObservation,
    StudentTObservation,
)
from torchpf.statespace.observations import Observations
from torchpf.statespace.parameters.augmentation import with_parameters
from torchpf.statespace.parameters.experiments import by_experiment
from torchpf.statespace.priors import Gaussian
from torchpf.statespace.space.grid import Grid
from torchpf.statespace.space.locations import Locations
from torchpf.statespace.space.sensors import MovingSensors
from torchpf.statespace.space.spatial_covariance import SpatialCovariance
from torchpf.statespace.steppers import SDE, Stepper
from torchpf.support.errors import AssimilationError, AssimilationWarning

if TYPE_CHECKING:
    from torchpf import learn
    from torchpf.experiment.study import Study
    from torchpf.experiment.sweep import sweep

__version__ = "0.2.0"

__all__ = [
    "AssimilationError",
    "AssimilationWarning",
    "Assimilation",
    "BootstrapSmoother",
    "CauchyObservation",
    "Covariance",
    "DistributionObservation",
    "Dynamics",
    "ETKF",
    "EnKF",
    "External",
    "Forecast",
    "GaussNewton",
    "Gaussian",
    "GaussianObservation",
    "GradientDescent",
    "Grid",
    "GuidedProposal",
    "GuidedSIR",
    "HHPF",
    "ImplicitFilter",
    "ImplicitSmoother",
    "KalmanFilter",
    "KalmanSmoother",
    "LBFGS",
    "LETKF",
    "LocalImplicitFilter",
    "Locations",
    "MovingSensors",
    "NudgingFilter",
    "Observations",
    "OptimalProposal",
    "ParticleSmoother",
    "QuadraticMap",
    "RandomMap",
    "Result",
    "SDE",
    "SIR",
    "SlowFast",
    "SpatialCovariance",
    "StateSpaceModel",
    "Stations",
    "Stepper",
    "StrongVar4D",
    "StudentTObservation",
    "Study",
    "Twin",
    "Var3D",
    "Verification",
    "WeakVar4D",
    "analyse",
    "assimilate",
    "by_experiment",
    "forecast",
    "homogenize",
    "infer",
    "learn",
    "load",
    "problems",
    "read_observations",
    "read_stations",
    "scores",
    "simulate",
    "sweep",
    "verify",
    "with_parameters",
]


def __getattr__(name: str) -> Any:
    # These bring in Lightning and pandas, which take seconds to import.
    if name == "learn":
        return importlib.import_module("torchpf.learn")
    if name in ("sweep", "Study"):
        return getattr(importlib.import_module(f"torchpf.experiment.{name.lower()}"), name)
    raise AttributeError(f"module 'torchpf' has no attribute {name!r}")
