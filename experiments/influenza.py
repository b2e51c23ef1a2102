"""R₀ and the prevalence in a school of 763 boys. Give it a table with `date` and `in_bed`."""

import sys

import torch
from torch.distributions import LogNormal, NegativeBinomial

import torchpf as pf


class TwoHours(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.R0, self.recovery = map(torch.nn.Parameter, torch.ones(2, dtype=torch.float64))

    def forward(self, state):
        susceptible, ill = state.unbind(-1)
        rates = self.recovery * torch.stack([self.R0 * ill / 763, torch.ones_like(ill)], -1)
        infections, recoveries = torch.binomial(state, -(-rates / 12).expm1()).unbind(-1)
        return torch.stack([susceptible - infections, ill + infections - recoveries], -1)


in_bed = pf.DistributionObservation(lambda x: NegativeBinomial(20, 1 - 20 / (20.01 + x[..., 1:])))
one_ill = pf.Gaussian([762.0, 1.0], 0.0)
model = pf.StateSpaceModel(one_ill, pf.Stepper(TwoHours(), 2), in_bed, names=["susceptible", "ill"])
record = pf.read_observations(sys.argv[1], ["in_bed"], "date", dt="2h", start="1978-01-21")
priors = {"R0": LogNormal(1.0, 1.0), "recovery": LogNormal(-1.0, 1.0)}
posterior = pf.infer.sample(model, record, priors, pf.SIR(200), draws=400, seed=0)
states = pf.infer.smooth(model, record, posterior, pf.SIR(200), seed=0)
print(posterior.summary(0.95).to_string())
states.plot("ill", observed=[], level=0.95).savefig("prevalence.png")
