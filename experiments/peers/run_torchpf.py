"""torchpf. The models of its problems are plain functions, as a user would write them."""

import warnings

import torch
from worker import serve

import torchpf as pf

METHODS = {
    "SIR": pf.SIR,
    "ImplicitFilter": lambda size: pf.ImplicitFilter(size, boost=50),
    "EnKF": lambda size: pf.EnKF(size, inflation=1.06),
    "LETKF": lambda size: pf.LETKF(size, half_width=7.28, inflation=1.04, rotate=True),
}


def prepare(job):
    torch.set_num_threads(job["threads"])
    warnings.simplefilter("ignore", pf.AssimilationWarning)
    model = getattr(pf.problems, job["problem"])(**job["settings"])
    model = model.to(job["device"], getattr(torch, job["dtype"]))
    method = METHODS[job["method"]](job["particles"])

    def run(twins):
        observations = pf.Observations(twins if len(twins) > 1 else twins[0], every=job["every"])
        result = pf.assimilate(model, observations, method, seed=1, compile=job["compile"])
        return result.mean.cpu().reshape(len(twins), len(observations), -1)

    return run


serve(prepare, warm_up=lambda values: values)
