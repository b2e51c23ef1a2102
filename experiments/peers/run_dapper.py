"""DAPPER, with its own models, and with its progress bars and extra statistics switched off."""

import dapper
import dapper.da_methods as methods
import dapper.mods as models
import numpy as np
from dapper.mods import Lorenz63, Lorenz96
from dapper.tools import progressbar
from dapper.tools.localization import nd_Id_localization
from worker import LORENZ_START, serve

dapper.rc.comps.error_only = True
progressbar.disable_progbar = True


def lorenz63(count, dim):
    step = models.with_rk4(Lorenz63.dxdt, autonom=True, stages=1)
    return models.HiddenMarkovModel(
        models.Operator(M=3, model=step, noise=0.5),
        models.Operator(**models.partial_Id_Obs(3, np.arange(3)), noise=2),
        models.Chronology(0.001, dko=400, Ko=count - 1, BurnIn=0),
        models.GaussRV(mu=LORENZ_START, C=0.5),
    )


def lorenz96(count, dim):
    localizer = nd_Id_localization((dim,), (2,))  # two variables share an analysis
    return models.HiddenMarkovModel(
        models.Operator(M=dim, model=Lorenz96.step, noise=0),
        models.Operator(**models.partial_Id_Obs(dim, np.arange(dim)), noise=1, localizer=localizer),
        models.Chronology(0.05, dko=1, Ko=count - 1, BurnIn=0),
        models.GaussRV(mu=Lorenz96.x0(dim), C=0.001),
    )


def prepare(job):
    size, built = job["particles"], {}

    def one_twin(values):
        if values.shape not in built:
            make = lorenz63 if job["problem"] == "lorenz63_weak" else lorenz96
            built[values.shape] = make(*values.shape)
        model = built[values.shape]
        if job["method"] == "EnKF":
            method = methods.EnKF("PertObs", N=size, infl=1.06)
        elif job["method"] == "LETKF":  # its radius is the half-width over 1.82
            method = methods.LETKF(N=size, loc_rad=4, infl=1.04, rot=True)
        else:
            method = methods.PartFilt(N=size, NER=0.5)
        method.assimilate(model, np.zeros((model.tseq.K + 1, values.shape[1])), values)
        return np.array(method.stats.mu.a)

    return lambda twins: [one_twin(values) for values in twins]


serve(prepare, warm_up=lambda values: values[:1, :5])
