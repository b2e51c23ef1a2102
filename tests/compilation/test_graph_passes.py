import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from torchpf.compilation.graph_passes import SplitColumns


def repeated_piece(x):
    single = x[:, :1].float()
    return torch.cat([single, x[:, 1:], single], -1)


def written_in_between(x):
    copy = x.clone()
    copy.mul_(2)
    return copy.add_(1) + x


FUNCTIONS = {
    "broadcast": lambda x: x * x[0] + x[:, :1] - x[0, 0] + x[:1, :1],
    "promotion": lambda x: x.float() * x[0] + (x[0] > 0) + x.long(),
    "repeated piece of another dtype": repeated_piece,
    "empty pieces": lambda x: torch.cat([x[:, :0], x[:, 2:], x.new_empty(0), x[:, :2]], -1),
    "negative slices": lambda x: torch.cat([x[:, -2:], x[:, :-1], x[:, -9::2]], 1),
    "product": lambda x: x @ x[:3, :2].sin(),
    "write": written_in_between,
    "copy before a write": lambda x: (lambda y: (y.clone(), y.mul_(2))[0])(x + 1),
    "storage": lambda x: (x + 1)[:, 0].as_strided((4, 2), (1, 2)),
    "random": lambda x: (lambda noise: noise - noise.flip(0).flip(0))(torch.randn_like(x)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_columns_keep_their_values_and_dtypes(name):
    def columns(x):
        return FUNCTIONS[name](x).unbind(-1)

    x = torch.linspace(-2, 2, 21, dtype=torch.float64).view(7, 3)
    graph = make_fx(columns, tracing_mode="fake")(x)
    SplitColumns()(graph.graph)
    graph.recompile()
    torch.testing.assert_close(tuple(graph(x)), columns(x), rtol=1e-14, atol=1e-14)
