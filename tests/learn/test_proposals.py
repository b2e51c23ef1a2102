import math

import catalog
import pytest
import torch

import torchpf as pf
from torchpf.learn.proposals import proposal_training

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
NOISE, ERROR = 0.3, 0.05
WALK = catalog.scalar_model(noise=NOISE, error=ERROR)
RECORD = pf.Observations([0.0, 0.0], every=3)


@pytest.fixture(scope="module")
def network():
    return pf.learn.train_proposal(WALK, RECORD, epochs=3)


def test_training_finds_the_law_of_the_noise_given_the_observation(network):
    grid = torch.cartesian_prod(*torch.tensor([[-1.0, 0, 1], [-0.7, 0, 0.7], [1, 2, 3]]).double())
    state, innovation, steps_left = grid.split(1, -1)
    shift, scale = network(state, state + innovation, steps_left)
    total = NOISE * steps_left + ERROR
    torch.testing.assert_close(shift, math.sqrt(NOISE) * innovation / total, atol=0.06, rtol=0)
    torch.testing.assert_close(scale, (1 - NOISE / total).sqrt(), atol=0.04, rtol=0)


def test_beyond_its_horizon_the_network_leaves_the_noise_alone(network):
    shift, scale = network(*torch.tensor([[[0.0]], [[1.0]], [[4.0]]]).double())
    assert (shift.item(), scale.item()) == (0, 1)


def test_a_saved_network_steers_a_run_from_a_yaml_file(network, tmp_path):
    pf.learn.save(network, tmp_path / "proposal.pt")
    loaded = pf.learn.load(tmp_path / "proposal.pt")
    arguments = torch.tensor([[[0.0]], [[1.0]], [[2.0]]]).double()
    torch.testing.assert_close(loaded(*arguments), network(*arguments))
    (tmp_path / "values.csv").write_text("y\n0.3\n1.2\n")
    (tmp_path / "walk.py").write_text(
        "import catalog\ndef build():\n"
        f"    return catalog.scalar_model(noise={NOISE}, error={ERROR})"
    )
    (tmp_path / "run.yaml").write_text(
        "problem: walk.build\nobservations: values.csv\nlogger: false\nmethod:\n"
        "  name: GuidedProposal\n  particles: 200\n  resample_below: 1\n"
        "  proposal: {name: torchpf.learn.load, path: proposal.pt}\n"
    )
    (point,) = pf.sweep(tmp_path / "run.yaml", tmp_path / "out", progress=False)
    plain = pf.assimilate(WALK, pf.Observations([0.3, 1.2]), pf.SIR(200, 1), seed=0)
    assert point.result.ess[-1] > 1.5 * plain.ess[-1]


class Pull(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.strength, self.log_scale = (torch.nn.Parameter(torch.zeros(())) for _ in range(2))

    def forward(self, state, values, steps_left):
        return self.strength * (values - state), self.log_scale.exp()


def test_a_module_of_ones_own_is_trained_in_place_and_the_model_is_not():
    noise = torch.nn.Parameter(torch.tensor(NOISE).double())
    model, own = catalog.scalar_model(noise=noise, error=ERROR), Pull()
    record = pf.Observations([0.0, math.nan, 0.0])
    assert pf.learn.train_proposal(model, record, own, epochs=2, learning_rate=0.05) is own
    assert own.strength.item() == pytest.approx(math.sqrt(NOISE) / (NOISE + ERROR), abs=0.02)
    assert own.log_scale.exp().item() == pytest.approx((1 + NOISE / ERROR) ** -0.5, abs=0.01)
    assert noise.item() == pytest.approx(NOISE) and noise.grad is None


def test_each_pair_holds_the_noise_that_led_to_its_observation():
    total = pf.Stepper(lambda x, u: x + u, 1, 4.0, with_inputs=True, reset=[0])
    model = pf.StateSpaceModel(pf.Gaussian([9.0], 1.0), total, pf.GaussianObservation(1e-24))
    inputs = torch.arange(8.0).view(2, 4, 1)
    values = torch.tensor([[0, 0, math.nan, 0], [0, 0, 0, 0]])[..., None]
    record = pf.Observations(values, steps=[0, 2, 3, 4], inputs=inputs)
    pairs = proposal_training._simulated_pairs(model, record, True, 0)  # noqa: SLF001
    assert pairs.inputs[:7, 0].tolist() == [0, 1, 3, 4, 5, 6, 7]
    assert pairs.steps_left[:7, 0].tolist() == [2, 1, 1, 2, 1, 1, 1]
    last = pairs.steps_left[:, 0] == 1
    reached = pairs.state + pairs.inputs + 2 * pairs.noise
    torch.testing.assert_close(reached[last], pairs.values[last])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": catalog.scalar_model(noise=0.0)}, ValueError, "the model takes none"),
        ({"observations": pf.Observations([math.nan])}, ValueError, "no value after step 0"),
        ({"observations": pf.Observations([1.0], steps=[0])}, ValueError, "no value after step 0"),
        ({"observations": pf.Observations([[1.0, 2.0]])}, ValueError, "observes 1 component"),
        ({"observations": range(5)}, TypeError, "observations must be"),
        ({"proposal": torch.nn.Identity()}, ValueError, "proposal has nothing to learn"),
        ({"proposal": pf.learn.ProposalNetwork(1, 2, 1)}, ValueError, "noise"),
        ({"with_inputs": True}, ValueError, "dynamics takes none"),
        ({"epochs": 0}, ValueError, "epochs"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        pf.learn.train_proposal(**{"model": WALK, "observations": RECORD, "epochs": 1} | changes)


def test_the_parts_of_the_model_that_a_proposal_uses_stay_as_they_are():
    layer = torch.nn.Sequential(torch.nn.BatchNorm1d(1))
    model, own = catalog.scalar_model(layer, error=ERROR), Pull()
    own.step, before = layer, {key: x.clone() for key, x in model.state_dict().items()}
    own.register_forward_pre_hook(lambda self, given: (self.step(given[0]), *given[1:]))
    pf.learn.train_proposal(model, RECORD, own, epochs=1)
    torch.testing.assert_close(dict(model.state_dict()), before)
    assert own.strength > 0
