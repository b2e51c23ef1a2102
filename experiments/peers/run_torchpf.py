"""torchpf. The models of its problems are plain functions, as a user would write them."""

import pkgutil

import torch
from worker import serve

import torchpf as pf

METHODS = {
    "SIR": pf.SIR,
    "ImplicitFilter": lambda size: pf.ImplicitFilter(size, boost=50),
    "EnKF": lambda size: pf.EnKF(size, inflation=1.06),
    "LETKF": lambda size: pf.LETKF(size, half_width=7.28, inflation=1.04, rotate=True),
}
# What stands in for each accelerator that accelerators.py measures.
SWITCHED_OFF = {
    "compilation.compiler.find_shortcut": lambda *_: None,
    "compilation.graph_passes.SplitColumns": lambda: None,
    "compilation.graph_passes.RollsToSlices": lambda: None,
    "numerics.random.build": lambda *_: None,
    "numerics.linalg.tridiagonal.build": lambda *_: None,
}


def prepare(job):
    for path in job.get("without", ()):
        owner, _, name = path.rpartition(".")
        setattr(pkgutil.resolve_name(f"torchpf.{owner}"), name, SWITCHED_OFF[path])
    torch.set_num_threads(job["threads"])
    model = getattr(pf.problems, job["problem"])(**job["settings"])
    model = model.to(job["device"], getattr(torch, job["dtype"]))
    method = METHODS[job["method"]](job["particles"])

    def run(twins):
        observations = pf.Observations(twins if len(twins) > 1 else twins[0], every=job["every"])
        result = pf.assimilate(model, observations, method, seed=1, compile=job["compile"])
        return result.mean.cpu().reshape(len(twins), len(observations), -1)

    return run


serve(prepare, warm_up=lambda values: values)
