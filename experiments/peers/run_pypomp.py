"""pypomp on its own Dhaka model, in float32, at the published values."""

from worker import serve


def prepare(job):
    import jax  # once the process is held to its cores
    import pypomp

    model = pypomp.models.dhaka(dt=None, nstep=20)
    (published,), key = model.theta.params(as_list=True), jax.random.key(1)
    fixed, shares = ("rho", "c", "alpha", "delta", "Y_0"), ["S_0", "I_0", "R1_0", "R2_0", "R3_0"]
    steps = {name: 0.002 * (name not in fixed) for name in published}
    walk = pypomp.RWSigma(steps, init_names=[*shares, "Y_0"]).geometric_cooling(0.5)

    def run(_):
        settings = {"J": job["particles"], "key": key, "theta": pypomp.PompParameters(published)}
        if job["method"] == "IF2":
            model.mif(M=1, rw_sd=walk, **settings)
            return model.results_history[-1].traces().logLik.dropna().iloc[-1]
        model.pfilter(**settings)
        return model.results()["logLik"].iloc[0]

    return run


serve(prepare)
