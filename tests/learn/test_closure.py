import torch

from torchpf.experiment import closure


def test_the_closure_improves_forecasts_of_fresh_runs():
    fresh, step = closure.slow_twin(count=10, length=4).truth, torch.tensor(0)

    @torch.no_grad()
    def squared_errors(model):
        return (fresh[:, 1:] - model.dynamics.mean(fresh[:, :-1], step)).square().mean((1, 2))

    trained = closure.closed_lorenz96(count=20, length=5)
    gain = squared_errors(closure.untrained_lorenz96()) - squared_errors(trained)
    assert gain.mean() > 3 * gain.std() / len(gain) ** 0.5

    trained.float()  # what one caller does to the model must not reach the next
    again = closure.closed_lorenz96(count=20, length=5)
    assert next(again.parameters()).dtype == torch.float64
