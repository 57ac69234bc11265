"""`pac_array.nn` against `torch.nn.functional`."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pac_array import nn
from tests.support.checker import assert_close, random
from tests.support.derivatives import leaves
from tests.support.needs import jax

F = torch.nn.functional
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@st.composite
def layers(draw):
    """Draw the name of a function, the shapes of its arrays, and its options."""
    ndim, groups = draw(st.integers(1, 3)), draw(st.integers(1, 3))

    def sizes(low, high):
        return draw(st.integers(low, high) | st.tuples(*[st.integers(low, high)] * ndim))

    options = {"stride": sizes(1, 3), "dilation": sizes(1, 3), "padding": sizes(0, 5)}
    if name := draw(st.sampled_from([None, None, "same", "valid"])):
        options |= {"padding": name} | ({"stride": 1} if name == "same" else {})
    taps = [draw(st.integers(1, 12 // ndim)) for _ in range(ndim)]
    sides = [3 * k + draw(st.integers(-2, 60 // ndim**2)) for k in taps]
    batch = draw(st.sampled_from([(), (1,), (3,)]))
    inputs, outputs = draw(st.integers(1, 4)), groups * draw(st.integers(1, 3))
    shapes = (*batch, groups * inputs, *sides), (outputs, inputs, *taps), (outputs,)
    return f"conv{ndim}d", shapes[: draw(st.integers(2, 3))], options | {"groups": groups}


@settings(max_examples=settings().max_examples // 2)
@given(layers(), st.sampled_from(["float64", "float64", "complex128"]))
def test_values_and_gradients_are_torchs(layer, dtype):
    name, shapes, options = layer
    inputs = leaves(*shapes, dtype=dtype)
    ours, theirs = (getattr(module, name)(*inputs, **options) for module in (nn, F))
    weights = torch.tensor(random(theirs.shape, dtype, 5))
    results = ([y.detach(), *torch.autograd.grad(y, inputs, weights)] for y in (ours, theirs))
    for result, expected in zip(*results, strict=True):
        torch.testing.assert_close(result, expected, rtol=0, atol=1e-13 * expected.norm().item())


def test_on_every_library(backend):
    x, h, bias = (random(shape, "float32") for shape in [(2, 4, 30), (6, 2, 5), (6,)])
    expected = F.conv1d(*(torch.tensor(a).double() for a in (x, h, bias)), 2, 7, 2, 2)
    y = nn.conv1d(backend.send(x), h, bias, 2, 7, 2, 2)
    assert type(y) is type(backend.send(x))
    assert backend.fetch(y).dtype == "float32"
    assert_close(backend.fetch(y), expected.numpy())


def test_a_long_filter_under_jit_has_torchs_gradient():
    x, h = leaves((2, 3, 2000), (4, 3, 300), dtype="float32")
    F.conv1d(x.double(), h.double(), padding=150).square().sum().backward()
    loss = jax.jit(jax.grad(lambda x, h: (nn.conv1d(x, h, padding=150) ** 2).sum(), (0, 1)))
    for gradient, leaf in zip(loss(x.detach().numpy(), h.detach().numpy()), (x, h), strict=True):
        assert_close(np.asarray(gradient), leaf.grad.numpy())


def test_a_compiled_module_follows_new_sizes():
    layer = torch.nn.Conv2d(4, 6, (3, 4), padding="same", groups=2, dtype=torch.float64)

    @torch.compile(fullgraph=True, dynamic=True, backend="aot_eager")
    def compiled(x):
        return nn.conv2d(x, layer.weight, layer.bias, padding="same", groups=2)

    for x in leaves((2, 4, 9, 11), (3, 4, 14, 8)):
        ours, theirs = compiled(x), layer(x)
        torch.testing.assert_close(ours, theirs)
        inputs = x, *layer.parameters()
        torch.testing.assert_close(
            *(torch.autograd.grad(y.sin().sum(), inputs) for y in (ours, theirs))
        )


def test_an_empty_batch():
    assert nn.conv2d(np.ones((0, 2, 9, 9)), np.ones((3, 2, 2, 2)), stride=2).shape == (0, 3, 4, 4)


@pytest.mark.parametrize(
    ("weight", "options", "words"),
    [
        ((4, 3, 3), {}, "input has 2 channels"),
        ((3, 1, 3), {"groups": 2}, "multiple of groups"),
        ((4, 2), {}, "give weight 3 dimensions"),
        ((4, 2, 5), {"dilation": 3}, "spans 13 samples along axis 2"),
        ((4, 2, 3), {"stride": 0}, "stride=0"),
        ((4, 2, 3), {"padding": (1, 2)}, r"padding=\(1, 2\)"),
        ((4, 2, 3), {"padding": "same", "stride": 2}, "stride of 1"),
        ((4, 2, 3), {"bias": [1, 2]}, "bias has shape"),
    ],
)
def test_bad_arguments_are_named(weight, options, words):
    with pytest.raises(ValueError, match=words):
        nn.conv1d(np.ones((1, 2, 9)), np.ones(weight), **options)
