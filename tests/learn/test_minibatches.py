import math

import catalog
import driven
import lightning
import numpy as np
import oracles
import pytest
import torch
from scipy import optimize
from torch.utils.data import DataLoader

import torchpf as pf
from torchpf.learn import losses

pytestmark = pytest.mark.filterwarnings("ignore::torchpf.AssimilationWarning")
ERROR = 0.5
LENGTHS = [12, 3, 9, 12, 5, 7, 10, 2]


def walk(noise):
    return catalog.scalar_model(noise=noise, error=ERROR)


def parameter(value):
    return torch.nn.Parameter(torch.tensor(value).double())


RECORDS = [
    pf.simulate(walk(1.0), range(1, length + 1), seed=seed).observations
    for seed, length in enumerate(LENGTHS)
]


def exact(noise, records=RECORDS):
    series = (each.values[:, 0].numpy() for each in records)
    return np.array([catalog.random_walk(each, noise, ERROR, 0.0, 1.0)[2] for each in series])


BEST = optimize.minimize_scalar(lambda noise: -exact(noise).sum(), bounds=(0.01, 9)).x


@pytest.mark.parametrize("method", [pf.KalmanFilter(), pf.KalmanSmoother()], ids=repr)
def test_values_and_gradients_are_those_of_each_record_alone(method):
    noise = parameter(0.7)
    found = pf.learn.log_likelihoods(walk(noise), RECORDS, method)
    np.testing.assert_allclose(found.detach(), exact(noise.item()))
    slope = (exact(noise.item() + 1e-6) - exact(noise.item() - 1e-6)) / 2e-6
    assert torch.autograd.grad(found[2], noise)[0].item() == pytest.approx(slope[2], rel=1e-6)


@pytest.mark.parametrize("method", [pf.SIR(1000), pf.ETKF(300)], ids=repr)
def test_ensembles_agree_with_kalman_on_padded_records(method):
    found = pf.learn.log_likelihoods(walk(0.7), RECORDS * 24, method, seed=0, truncate=5)
    oracles.assert_within("log-likelihood", found.view(24, -1), exact(0.7), 1, 0.05)


@pytest.mark.parametrize("kind", [driven.DrivenCase, driven.IrregularCase])
def test_records_keep_their_own_inputs_errors_steps_and_batches(kind):
    case = kind()
    model, whole = case.model(), case.record()
    single = whole.replace(values=whole.values[1], sd=whole.sd[1], inputs=whole.inputs[1])
    shared = whole.replace(inputs=whole.inputs[0])
    records = [whole[:2], single, shared[:3], whole, single[:1], whole.replace(sd=None)]
    records += [whole[1:]] if whole.at is None else [whole.replace(at=whole.at * 1.5)]
    alone = [pf.assimilate(model, x, pf.KalmanFilter()).log_likelihood.sum() for x in records]
    found = pf.learn.log_likelihoods(model, records, pf.KalmanFilter())
    torch.testing.assert_close(found, torch.stack(alone))


def test_records_of_like_steps_run_as_one_batch(monkeypatch):
    batches, engine = [], losses.Engine
    monkeypatch.setattr(losses, "Engine", lambda *x: batches.append(x[1].batch) or engine(*x))
    pf.learn.log_likelihoods(walk(0.7), RECORDS, pf.KalmanFilter())
    assert batches == [(7,), ()]  # the shortest would be nearly all padding


@pytest.mark.parametrize("method", [pf.KalmanFilter(), pf.SIR(50)], ids=repr)
def test_a_model_that_overflows_past_a_records_end_does_no_harm(method):
    # It is stable under inputs of 0.5, and the short record's last one would make it explode.
    noise = parameter(0.1)
    dynamics = pf.Stepper(lambda x, u: x * u, 1, noise, with_inputs=True)
    model = pf.StateSpaceModel(pf.Gaussian([0.0], 1.0), dynamics, pf.GaussianObservation(1.0))
    long = pf.Observations(np.zeros(30), inputs=np.full((30, 1), 0.5))
    short = pf.Observations([0.0] * 7 + [math.nan], inputs=[[0.5]] * 7 + [[1e30]])
    found = pf.learn.log_likelihoods(model, [long, short], method, seed=0)
    assert found.isfinite().all() and torch.autograd.grad(found.sum(), noise)[0].isfinite()


def test_a_breakdown_names_its_record():
    records = [RECORDS[0], pf.Observations([1e200] * 12)]
    with pytest.raises(pf.AssimilationError, match=r"in records\[1\], the run broke down"):
        pf.learn.log_likelihoods(walk(0.7), records, pf.SIR(10))


def test_a_list_is_fitted_to_its_exact_maximum():
    noise = parameter(4.0)
    history = pf.learn.fit(walk(noise), RECORDS, pf.KalmanFilter())
    assert noise.item() == pytest.approx(BEST, rel=1e-3)
    assert history[-1].item() == pytest.approx(exact(BEST).sum())


@pytest.mark.parametrize("options", [{"batch_size": 3, "shuffle": True}, {"batch_size": None}])
def test_a_loader_is_fitted_near_it_and_a_seed_repeats(options):
    fitted, loader, before = [], DataLoader(RECORDS, **options), torch.get_rng_state()
    for epochs in 15, 1, 1:
        fitted.append(noise := parameter(4.0))
        pf.learn.fit(walk(noise), loader, pf.KalmanFilter(), epochs=epochs, learning_rate=0.15)
    assert exact(fitted[0].item()).sum() > exact(BEST).sum() - 0.1  # under half a standard error
    assert fitted[1].item() == fitted[2].item() and torch.get_rng_state().equal(before)


def test_validation_takes_a_loader():
    noise, held_out = parameter(20.0), DataLoader([pf.Observations([9.0, -9.0])] * 3, 2)
    options = {"epochs": 4, "optimizer": "adam", "learning_rate": 0.5, "validation": held_out}
    history = pf.learn.fit(walk(noise), RECORDS, pf.KalmanFilter(), **options)
    assert exact(noise.item()).sum() == pytest.approx(history[1].item())  # the first epoch's end


class Own(lightning.LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model, self.scores = model, []

    def training_step(self, records):
        return -pf.learn.log_likelihoods(self.model, records, pf.KalmanFilter()).sum()

    def validation_step(self, records):
        self.scores.append(pf.learn.log_likelihoods(self.model, records, pf.KalmanFilter()))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.3, betas=(0.3, 0.99))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_a_lightning_module_of_ones_own():
    noise = pf.Covariance.learned(4.0)
    module, loader = Own(walk(noise)), DataLoader(RECORDS, batch_size=8, collate_fn=list)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=25, check_val_every_n_epoch=25, **quiet
    )
    trainer.fit(module, loader, loader)
    assert noise.variance.item() == pytest.approx(BEST, rel=0.1)
    assert not module.scores[-1].requires_grad
    np.testing.assert_allclose(module.scores[-1], exact(noise.variance.item()))
    trainer.validate(module, loader, verbose=False)  # which runs in inference mode
    np.testing.assert_allclose(module.scores[-1], exact(noise.variance.item()))


def test_a_minibatch_is_never_taken_for_the_models_own_experiments():
    by_mean = pf.StateSpaceModel(
        pf.Gaussian([[0.0], [5.0]], 1.0), walk(1.0).dynamics, walk(1.0).observation
    )
    for model in by_mean, pf.by_experiment(walk(1.0), {"noise_cov.variance": [1.0, 2.0]}):
        with pytest.raises(ValueError, match=r"records\[0\] does not suit the model"):
            pf.learn.log_likelihoods(model, [RECORDS[2], RECORDS[0]], pf.KalmanFilter())


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        ([], {}, ValueError, "observations is empty"),
        ([RECORDS[0], np.zeros(3)], {}, TypeError, r"observations\[1\] must be"),
        (iter(RECORDS), {}, TypeError, "observations must be an Observations"),
        (DataLoader(torch.zeros(4, 3), 2), {}, TypeError, r"observations\[0\] must be"),
        (DataLoader(RECORDS), {"optimizer": "lbfgs"}, ValueError, "a list in the place"),
    ],
)
def test_bad_data(data, options, error, message):
    with pytest.raises(error, match=message):
        pf.learn.fit(walk(parameter(1.0)), data, pf.KalmanFilter(), **options)


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, records):
        self.records = records

    def __iter__(self):
        return iter(self.records)


def test_a_loader_without_a_length_is_fitted_like_one_with():
    fitted = parameter(4.0), parameter(4.0)
    for noise, dataset in zip(fitted, (RECORDS, Stream(RECORDS)), strict=True):
        pf.learn.fit(walk(noise), DataLoader(dataset, 4), pf.KalmanFilter(), epochs=3)
    assert fitted[0].item() == fitted[1].item()
    with pytest.raises(ValueError, match="can be read only once"):
        pf.learn.fit(walk(noise), DataLoader(Stream(iter(RECORDS)), 4), pf.KalmanFilter())


def test_an_infinite_derivative_past_a_records_end_does_no_harm():
    noise = parameter(0.01)
    bucket = pf.Stepper(
        lambda x, u: x - x.sqrt() / 2 + u, 1, noise, with_inputs=1, bounds=(0, None)
    )
    model = pf.StateSpaceModel(pf.Gaussian([5.0], 0.01), bucket, pf.GaussianObservation(0.1))
    draining = pf.Observations([4.0, 3.0, 2.2, 1.4], inputs=np.zeros((4, 1)))
    steady = pf.Observations(np.full(14, 5.0), inputs=np.full((14, 1), 1.1))
    found = pf.learn.log_likelihoods(model, [draining, steady], pf.EnKF(20), seed=0)
    assert torch.autograd.grad(found.sum(), noise)[0].isfinite()
