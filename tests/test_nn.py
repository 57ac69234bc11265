"""`pac_array.nn` against `torch.nn.functional`."""

import itertools
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pac_array.torch  # noqa: F401
from pac_array import nn
from tests.support.checker import assert_close, random
from tests.support.derivatives import leaves
from tests.support.needs import da, jax

F = torch.nn.functional
pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def compile_whole(function, backend="aot_eager", **options):
    return torch.compile(function, fullgraph=True, backend=backend, **options)


def export(function, *example):
    class Module(torch.nn.Module):
        def forward(self, *inputs):
            return function(*inputs)

    return torch.export.export(Module(), example).module()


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
    assert ours.is_contiguous()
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
        ((4, 2, 3), {"padding": "smae"}, "padding='smae' is not known"),
        ((4, 2, 3), {"padding": "smae", "stride": 2}, "padding='smae' is not known"),
        ((4, 2, 0), {}, r"weight has shape \(4, 2, 0\), so its filters have no taps"),
        ((4, 2, 0), {"dilation": 3, "padding": "same"}, "no taps"),
        ((4, 2, 3), {"rtol": 2}, "rtol=2"),
        ((4, 2, 3), {"method": "quick"}, "method='quick'"),
        ((4, 2, 3), {"bias": [1, 2]}, "bias has shape"),
    ],
)
def test_bad_arguments_are_named(weight, options, words):
    with pytest.raises(ValueError, match=words):
        nn.conv1d(np.ones((1, 2, 9)), np.ones(weight), **options)


@pytest.mark.parametrize(("good", "bad"), [(1, True), (1, 1.0), ((1,), (True,)), ([1], [1.0])])
def test_a_bad_option_is_refused_after_a_good_one_that_equals_it(good, bad):
    x, h = np.ones((1, 2, 9)), np.ones((4, 2, 3))
    nn.conv1d(x, h, stride=good, groups=good)
    with pytest.raises(TypeError, match="stride="):
        nn.conv1d(x, h, stride=bad)


# `rtol` and `method`.

ACCURATE = [{"rtol": 1e-5}, {"method": "direct"}, {"rtol": 1e-5, "method": "pac"}]


def assert_own_terms(result, x, h, **options):
    """Assert that each output is right to 1e-5 of the magnitudes of its own terms."""
    x, h = torch.tensor(x).double(), torch.tensor(h).double()
    layer = getattr(F, f"conv{h.ndim - 2}d")
    error = np.abs(np.asarray(result) - layer(x, h, **options).numpy())
    assert (error <= 1e-5 * layer(x.abs(), h.abs(), **options).numpy()).all()


def with_a_spike(*shape):
    x = random(shape, "float32").copy()
    x[(..., *(3 * n // 4 for n in shape[2:]))] = 1e10
    return x


@pytest.mark.parametrize("accurate", ACCURATE, ids=str)
@pytest.mark.parametrize(
    ("x_shape", "h_shape", "options"),
    [
        ((1, 1, 2048), (1, 1, 1024), {"padding": 1023}),
        ((2, 4, 1001), (6, 2, 200), {"padding": 597, "dilation": 3, "stride": 2, "groups": 2}),
        ((1, 2, 50, 41), (3, 2, 15, 9), {"padding": 16, "dilation": (1, 2), "stride": (2, 1)}),
        ((1, 2, 14, 14, 14), (2, 1, 5, 5, 5), {"padding": "same", "groups": 2}),
    ],
)
def test_a_huge_sample_reaches_only_its_own_outputs(x_shape, h_shape, options, accurate):
    x, h = with_a_spike(*x_shape), random(h_shape, "float32", 1)
    y = getattr(nn, f"conv{h.ndim - 2}d")(x, h, **options, **accurate)
    assert_own_terms(y, x, h, **options)


CAUSAL = {"padding": 254, "dilation": 2, "stride": 3, "groups": 2}


def test_rtol_on_every_library(backend):
    x, h = with_a_spike(1, 4, 601), random((2, 2, 128), "float32", 1)
    y = nn.conv1d(backend.send(x), backend.send(h), **CAUSAL, rtol=1e-5, method="pac")
    assert_own_terms(backend.fetch(y), x, h, **CAUSAL)


@pytest.mark.parametrize("accurate", ACCURATE[1:], ids=str)
@pytest.mark.parametrize("way", ["eager", "compile", "export", "jit"])
def test_graphs_and_gradients_keep_the_accuracy(way, accurate):
    def layer(x, h):
        return nn.conv1d(x, h, **CAUSAL, **accurate)

    x, h = with_a_spike(1, 4, 601), random((2, 2, 128), "float32", 1)
    y_gradient = with_a_spike(*layer(x, h).shape)
    if way == "jit":
        y, pull_back = jax.vjp(jax.jit(layer), x, h)
        x_gradient, _ = pull_back(y_gradient)
    else:
        inputs = torch.tensor(x, requires_grad=True), torch.tensor(h)
        if way != "eager":
            layer = (
                export(layer, *inputs) if way == "export" else compile_whole(layer, dynamic=True)
            )
        y = layer(*inputs)
        (x_gradient,) = torch.autograd.grad(y, inputs[0], torch.tensor(y_gradient))
        y = y.detach()
    assert_own_terms(y, x, h, **CAUSAL)

    def exact_gradient(h, y_gradient):
        h, y_gradient = torch.tensor(h).double(), torch.tensor(y_gradient).double()
        return torch.nn.grad.conv1d_input(x.shape, h, y_gradient, **CAUSAL).numpy()

    error = np.abs(np.asarray(x_gradient) - exact_gradient(h, y_gradient))
    assert (error <= 1e-5 * exact_gradient(np.abs(h), np.abs(y_gradient))).all()


def test_a_recipe_that_was_stored_without_rtol_and_method_still_runs():
    def stored(x, h):
        return torch.ops.pac_array.call(x, h, '["layer", 1, 2, 3, 2, 2]')

    inputs = leaves((2, 4, 30), (6, 2, 5))
    expected = F.conv1d(*inputs, None, 2, 3, 2, 2)
    for run in stored, compile_whole(stored):
        y = run(*inputs)
        torch.testing.assert_close(y, expected)
        torch.testing.assert_close(
            *(torch.autograd.grad(a.sum(), inputs, retain_graph=True) for a in (y, expected))
        )


# The layout of the result.


@pytest.mark.parametrize("dilation", [1, 3, (2, 1)])
@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("bias", [None, np.ones(4)])
def test_the_result_is_contiguous_whatever_the_layout_of_the_input(dilation, stride, bias):
    x, h = random((2, 3, 20, 17)), random((4, 3, 3, 2))
    for signal in x, np.asfortranarray(x):
        assert nn.conv2d(signal, h, bias, stride, 1, dilation).flags.c_contiguous
    for layout in torch.contiguous_format, torch.channels_last:
        signal = torch.tensor(x).contiguous(memory_format=layout)
        assert nn.conv2d(signal, h, bias, stride, 1, dilation).is_contiguous()


# The padding.


def sum_without_padding(x, h, stride, padding, dilation):
    """Correlate one image with one filter, leaving out the terms that fall on the padding."""
    reaches = (np.array(h.shape) - 1) * dilation
    y = np.zeros((np.array(x.shape) + 2 * padding - reaches - 1) // stride + 1)
    for output, tap in itertools.product(np.ndindex(y.shape), np.ndindex(h.shape)):
        position = np.array(output) * stride + np.array(tap) * dilation - padding
        if (position >= 0).all() and (position < x.shape).all():
            y[output] += x[tuple(position)] * h[tap]
    return y


def filter_with(value, corner):
    h = np.ones((3, 3))
    h[corner, corner] = value
    return h


@pytest.mark.parametrize("method", ["direct", "pac"])
@pytest.mark.parametrize("dilation", [1, 2, 3, 7])
def test_the_padding_never_meets_a_weight(dilation, method):
    x = np.ones((5, 6))
    filters = filter_with(-np.inf, 0), filter_with(np.inf, 2), filter_with(np.nan, 2)
    for h, stride, extra in itertools.product(filters, (1, 2), (0, 1, 2 * dilation + 1)):
        options = stride, dilation - 1 + extra + (dilation > 2), dilation
        y = nn.conv2d(x[None], h[None, None], None, *options, method=method)
        np.testing.assert_allclose(y[0], sum_without_padding(x, h, *options), atol=1e-12)


def test_the_padding_never_meets_a_weight_on_any_library(backend):
    x, h = np.ones((5, 7), "float32"), filter_with(-np.inf, 2).astype("float32")
    y = nn.conv2d(backend.send(x[None]), backend.send(h[None, None]), None, 1, 6, 2)
    np.testing.assert_allclose(backend.fetch(y)[0], sum_without_padding(x, h, 1, 6, 2), atol=1e-5)


def test_the_padding_never_meets_a_weight_that_cannot_be_read():
    def layer(x, h):
        return nn.conv2d(x[None], h[None, None], None, 1, 6, 2)[0]

    x, h = np.ones((5, 7), "float32"), filter_with(-np.inf, 2).astype("float32")
    expected = sum_without_padding(x, h, 1, 6, 2)
    constant = jax.numpy.asarray(h)
    for y in (
        jax.jit(layer)(x, h),
        jax.jit(lambda x: layer(x, constant))(x),
        torch.vmap(layer)(torch.tensor(x)[None], torch.tensor(h)[None])[0],
        layer(da.from_array(x), h),
    ):
        np.testing.assert_allclose(np.asarray(y), expected, atol=1e-5)
    # A transform across Dask's chunks gives NaN in place of an infinity.
    y = layer(da.from_array(x), da.from_array(h)).compute()
    assert np.array_equal(np.isfinite(y), np.isfinite(expected))


@pytest.mark.parametrize("dilation", [1, 2])
@pytest.mark.parametrize(("samples", "stride"), [(0, 1), (1, 19)])
def test_outputs_that_read_only_padding_are_zeros(samples, stride, dilation):
    inputs = leaves((2, 3, samples), (4, 3, 2))
    y = nn.conv1d(*inputs, None, stride, 11, dilation)
    expected = F.conv1d(F.pad(inputs[0], (11, 11)), inputs[1], None, stride, 0, dilation)
    assert torch.equal(y, expected)
    assert not any(gradient.any() for gradient in torch.autograd.grad(y.sum(), inputs))


def test_a_wide_padding_takes_no_memory():
    x, h = random((1, 20, 20)), random((1, 1, 3, 3))
    nn.conv2d(x, h, padding="same", dilation=3000)  # Leave compiling out of the measurement.
    tracemalloc.start()
    y = nn.conv2d(x, h, padding="same", dilation=3000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert_close(y, x * h[0, 0, 1, 1])
    assert peak < 2**23


# Autocast.

HALVES = [torch.bfloat16, torch.float16]


@pytest.mark.parametrize("way", ["eager", "compile", "export"])
@pytest.mark.parametrize("half", HALVES, ids=str)
@pytest.mark.parametrize("x_dtype", [torch.float32, *HALVES], ids=str)
def test_autocast_rounds_the_inputs_and_then_the_result_once(x_dtype, half, way):
    def layer(*inputs):
        with torch.autocast("cpu", half):
            return nn.conv1d(*inputs, 2, 11, 2, 2)

    x, h, bias = leaves((2, 4, 31), (6, 2, 5), (6,), dtype="float32")
    inputs = x.detach().to(x_dtype).requires_grad_(), h, bias
    if way != "eager":
        layer = export(layer, *inputs) if way == "export" else compile_whole(layer)
    ours = layer(*inputs)
    exact = F.conv1d(*(a.to(half).double() for a in inputs), 2, 11, 2, 2).to(half)
    y_gradient = torch.tensor(random(exact.shape)).to(half)
    results = ([y, *torch.autograd.grad(y, inputs, y_gradient)] for y in (ours, exact))
    rtol = max(torch.finfo(half).eps, torch.finfo(x_dtype).eps)
    torch.testing.assert_close(*results, rtol=rtol, atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.int64])
def test_a_compiled_layer_has_torchs_dtype_as_autocast_comes_and_goes(dtype):
    inputs = [torch.ones(shape, dtype=dtype) for shape in [(2, 2, 9), (3, 2, 3), (3,)]]
    compiled = compile_whole(nn.conv1d, "inductor" if dtype == torch.float32 else "aot_eager")
    for enabled in False, True, False:
        with torch.autocast("cpu", torch.bfloat16, enabled=enabled):
            for layer in nn.conv1d, compiled:
                torch.testing.assert_close(layer(*inputs, 1, 2, 2), F.conv1d(*inputs, 1, 2, 2))


@pytest.mark.parametrize("device", ["cuda", "mps", "xpu"])
def test_autocast_is_that_of_the_inputs_device(device):
    with torch._subclasses.FakeTensorMode():
        x, h = torch.empty(2, 2, 9, device=device), torch.empty(3, 2, 3, device=device)
        with torch.autocast("cpu"):
            assert nn.conv1d(x, h).dtype == torch.float32
        torch.set_autocast_enabled(device, True)  # `torch.autocast` would want a real device.
        try:
            assert nn.conv1d(x, h).dtype == torch.get_autocast_dtype(device)
        finally:
            torch.set_autocast_enabled(device, False)


def test_autocast_leaves_alone_what_it_cannot_cast():
    x, h = torch.ones(2, 2, 9, dtype=torch.float16), torch.ones(3, 2, 3, dtype=torch.float16)
    exported = export(lambda x, h: nn.conv1d(x, h, None, 1, 7, 2), x, h)
    with torch.autocast("cpu", torch.bfloat16):
        assert exported(x, h).dtype == torch.float16
        assert nn.conv1d(x, h.double(), None, 1, 7, 2).dtype == torch.float64
        assert nn.conv1d(x.numpy(), h.numpy()).dtype == "float16"
        assert nn.conv1d(x.to("meta"), h.to("meta")).dtype == torch.float16


# A bias that is no tensor.


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("bias", [[0.1, 2.0], (1, 2), [1j, 2], np.float32([1, 2])], ids=str)
def test_a_graph_takes_the_biases_that_an_eager_call_does(bias, autocast):
    def layer(x, h):
        with torch.autocast("cpu", enabled=autocast):
            return nn.conv1d(x, h, bias)

    x, h = leaves((2, 3, 9), (2, 3, 4), dtype="float32")
    expected = layer(x, h)
    assert (expected.dtype == torch.bfloat16) == (autocast and not np.iscomplexobj(bias))
    for graph in compile_whole(layer), export(layer, x, h):
        torch.testing.assert_close(graph(x, h), expected)


def test_a_compiled_call_on_numpy_arrays_takes_a_list_as_its_bias():
    x, h = np.ones((1, 4)), np.ones((1, 1, 3))
    y = torch.compile(nn.conv1d, backend="aot_eager")(x, h, [0.5])
    assert y.tolist() == [[3.5, 3.5]]
