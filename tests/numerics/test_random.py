import shutil
import sys

import numpy as np
import pytest
import torch
from scipy import stats

from torchpf.compilation.native import build, native_normal_pairs
from torchpf.numerics.random import RandomStream
from torchpf.numerics.threefry import normal_pairs, threefry


def stream(seed=0):
    return RandomStream(seed, torch.float64, torch.device("cpu"))


@pytest.mark.parametrize("array", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize(
    ("rounds", "words"),
    [  # counter, key and hash: the known answers of the Random123 library
        (13, "00000000 00000000 00000000 00000000 9d1c5ec6 8bd50731"),
        (13, "ffffffff ffffffff ffffffff ffffffff fd36d048 2d17272c"),
        (13, "243f6a88 85a308d3 13198a2e 03707344 ba3e4725 f27d669e"),
        (20, "243f6a88 85a308d3 13198a2e 03707344 c4923a9c 483df7a0"),
    ],
)
def test_known_answers(array, rounds, words):
    numbers = np.array([[int(word, 16)] for word in words.split()], np.uint32).view(np.int32)
    hashed = threefry(array(numbers[0]), array(numbers[1]), array(numbers[2:4]), rounds)
    assert [int(word[0]) for word in hashed] == numbers[4:, 0].tolist()


def test_normals_are_standard_and_independent():
    normals = stream().steps(0, 200, stream().counters(0, 5000)).double().numpy()
    error = normals.size**-0.5
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4
    expected = 2 * stats.norm.sf(3.5) * normals.size
    assert abs((np.abs(normals) > 3.5).sum() - expected) < 5 * expected**0.5
    other = stream().child("other").steps(0, 200, stream().counters(0, 5000)).numpy()
    for partner in np.roll(normals, 1, 0), np.roll(normals, 1, 1), other:
        assert abs((normals * partner).mean()) < 5 * error
        assert abs(((normals**2 - 1) * (partner**2 - 1)).mean()) < 10 * error


def test_uniforms_are_uniform():
    numbers = stream().uniform(3, (100_000,))
    assert 0 <= numbers.min() <= numbers.max() < 1
    assert stats.kstest(numbers.numpy(), "uniform").pvalue > 1e-4


def test_a_draw_does_not_depend_on_how_it_is_cut_up():
    whole = stream().steps(0, 9, stream().counters(0, 20))
    torch.testing.assert_close(stream().steps(3, 8, stream().counters(5, 11)), whole[3:8, 5:11])


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs g++")
@pytest.mark.parametrize("width", [0, 1, 31, 513, 100_000])
def test_the_c_kernel_makes_the_same_normals(width):
    elements = stream().counters(2**31 - 50, 2**31 - 50 + 2 * width)[::2]
    arguments = elements, stream().counters(7, 12), torch.tensor([[-3], [12345]]).int()
    made = native_normal_pairs(build("normals"), *arguments)
    torch.testing.assert_close(made, normal_pairs(*arguments), rtol=0, atol=3e-6)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_the_c_kernel_may_fail_to_build(compiler, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    assert build.__wrapped__("normals") is None
