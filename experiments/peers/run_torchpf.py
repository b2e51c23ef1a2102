"""torchpf. The models of its problems are plain functions, as a user would write them."""

import pkgutil
import sys
import warnings
from pathlib import Path

import torch
from worker import serve

import torchpf as pf
from torchpf.infer.candidates import Candidates, estimated_tensors
from torchpf.infer.search.iterated_filtering import IteratedFiltering
from torchpf.infer.unconstrained import space_and_trials
from torchpf.numerics.random import RandomStream

# What stands in for each accelerator that accelerators.py measures.
SWITCHED_OFF = {
    "compilation.compiler.find_shortcut": lambda *_: None,
    "compilation.graph_passes.SplitColumns": lambda: None,
    "compilation.graph_passes.RollsToSlices": lambda: None,
    "numerics.random.build": lambda *_: None,
    "numerics.resampling.build": lambda *_: None,
    "numerics.linalg.tridiagonal.build": lambda *_: None,
}


def prepare(job):
    for path in job.get("without", ()):
        owner, _, name = path.rpartition(".")
        setattr(pkgutil.resolve_name(f"torchpf.{owner}"), name, SWITCHED_OFF[path])
    if job.get("without"):  # a stored trace may have been made with the accelerator
        pkgutil.resolve_name("torchpf.compilation.kernel_store").cache_folder = lambda: None
    torch.set_num_threads(job["threads"])
    warnings.simplefilter("ignore", pf.AssimilationWarning)  # the race checks the answers itself
    if job["problem"] == "dhaka":
        return prepare_dhaka(job)
    model = getattr(pf.problems, job["problem"])(**job["settings"])
    model = model.to(job["device"], getattr(torch, job["dtype"]))
    if "tolerance" in job["options"]:
        job["options"]["minimizer"] = pf.GaussNewton(job["options"].pop("tolerance"))
    method = getattr(pf, job["method"])(job["particles"], **job["options"])

    def run(twins):
        observations = pf.Observations(twins if len(twins) > 1 else twins[0], every=job["every"])
        result = pf.assimilate(model, observations, method, seed=1, compile=job["compile"])
        return result.mean.cpu().reshape(len(twins), len(observations), -1)

    return run


def prepare_dhaka(job):
    """These runs answer with a log-likelihood, since the record has no truth."""
    sys.path.append(str(Path(__file__).parents[1]))
    import dhaka

    model, record = dhaka.problem(Path(job["data"]), job["length"])
    model = model.to(job["device"], getattr(torch, job["dtype"]))
    if job["method"] == "IF2":
        estimated = estimated_tensors(model, "priors", priors := dhaka.priors())
        space, trials = space_and_trials(model, priors, estimated)
        settings = pf.SIR(job["particles"]), list(estimated.values()), trials, 1, 1, job["compile"]
        search = IteratedFiltering(Candidates(model, record, *settings), space, passes=1)
        stream = RandomStream(1, torch.float64, model.device)
        published = {key: [value] for key, value in dhaka.PUBLISHED.items()}
        published["shares"] = [[x / sum(dhaka.PUBLISHED["shares"]) for x in published["shares"][0]]]
        points = space.points("starts", published, space.draw(stream, 1))
        state = search.started(points, torch.full_like(points, 0.03))
        return lambda _: search.step(state, 0, stream)["likelihood"].item()
    if job["twins"] > 1:
        record = record.replace(values=record.values.expand(job["twins"], -1, -1))
    method = getattr(pf, job["method"])(job["particles"], **job["options"])
    settings = {"seed": 1, "compile": job["compile"]}
    return lambda _: pf.assimilate(model, record, method, **settings).log_likelihood.median().item()


serve(prepare, warm_up=lambda values: values)
