"""Emit the kernel for one launch of a transform, by tracing its butterflies on scalars.

This module runs once for each new kernel, not on each call. The *innermost* launch does the last
splits, down to single points. The *outer* launches do the earlier splits, or undo them. A
convolution with one outer launch runs three kernels:

    "split"      x           -> outer splits                          -> work array
    "convolve"   work array  -> inner splits, product, inner merges   -> work array
    "merge"      work array  -> outer merges                          -> y

The spectrum of x is never reordered, and never written to device memory. If a tile has no outer
launch, the "convolve" kernel reads x and writes y itself.

Strings such as "work" and "blocks" name the kernel's parameters, which `launches.py` lists.
"""

from typing import Literal

from pac_array._engines.cuda.printer import CudaKernel, CudaSource
from pac_array._engines.cuda.thread_groups import GroupThread, ThreadValues, ValueLayout
from pac_array._engines.cuda.windows import (
    ArrayTraits,
    ButterflyOutputs,
    TileGeometry,
    TileWindow,
    flat_index,
    tile_coordinates,
)
from pac_array._math.tracing import Real, conjugates
from pac_array._plan.launches import THREADS, VALUES_PER_THREAD, ThreadGroup

LaunchAction = Literal["split", "merge", "convolve", "correlate", "export", "import"]
"""What a kernel does. The first two are for outer launches, and the others for the innermost.

split       Do the splits, and store the residues in the work array.
merge       Load the residues from the work array, and do the merges.
convolve    Split, multiply by the filter's spectrum, and merge. It also prepares filters.
correlate   Split, multiply by the conjugate of the filter's spectrum, and merge.
export      Split, and store the spectrum in the work array, in digit-reversed order.
import      Load a spectrum in digit-reversed order, scale it, and merge.
"""


def transform_kernel(
    arrays: ArrayTraits, geometry: TileGeometry | None, group: ThreadGroup, action: LaunchAction
) -> CudaKernel:
    """Return the kernel of one launch.

    Only the outermost launch has a `geometry`. Its first split reads x, and its last merge writes
    y. The other launches use the work array for both. `group` lists the splits of the launch.
    """
    thread = GroupThread(arrays.real_bytes, group)
    last_residues = thread.residue_layout(-1)
    # The layout for a spectrum that the user sees. Neighbouring threads hold neighbouring values,
    # so that their accesses are coalesced.
    consecutive = ValueLayout(butterflies=group.values, per_butterfly=1, are_residues=False)

    # Get the residues of the last split.
    if action == "merge":
        values = thread.load("work", last_residues)
    elif action == "import":
        values = thread.load("spectrum", consecutive)
        values = thread.exchange(values, consecutive, last_residues)
        values = _scaled(thread.code, values)
    else:
        values = thread.split(_read_chunks(thread, arrays, geometry))

    # Store them, or merge them.
    if action == "split":
        thread.store(values, last_residues)
    elif action == "export":
        values = thread.exchange(values, last_residues, consecutive)
        thread.store(values, consecutive)
    else:
        if action == "convolve":
            _return_if_preparing(thread, values)
        if action in ("convolve", "correlate"):
            values = _times_filter(thread, values, arrays, conjugated=action == "correlate")
        _write_chunks(thread, thread.merge(values), arrays, geometry)

    threads = group.threads
    is_usual_size = threads <= THREADS and group.values_per_thread(threads) <= VALUES_PER_THREAD
    # The number of thread blocks that must fit one multiprocessor, which limits their registers.
    resident = 2 if is_usual_size else 1
    thread_block = threads, group.groups_per_thread_block
    return thread.code.finish(f"pac_{action}", thread_block, resident)


def _read_chunks(
    thread: GroupThread, arrays: ArrayTraits, geometry: TileGeometry | None
) -> ThreadValues:
    """Read the inputs of the launch's first split: from x if there is a `geometry`."""
    layout = thread.chunk_layout(0)
    if geometry is None:
        return thread.load("work", layout)
    # In the outermost launch, a block is a whole tile.
    window = TileWindow(thread.code, arrays, geometry, layout.per_butterfly, tile=thread.block)
    first_chunks = [offsets[0] for offsets, _ in thread.positions(layout)]
    return window.read(first_chunks)


def _write_chunks(
    thread: GroupThread, values: ThreadValues, arrays: ArrayTraits, geometry: TileGeometry | None
) -> None:
    """Write the outputs of the launch's last merge: to y if there is a `geometry`."""
    layout = thread.chunk_layout(0)
    thread.locate()  # Compute the group's block again, so that no register had to keep it.
    if geometry is None:
        thread.store(values, layout)
        return
    window = TileWindow(thread.code, arrays, geometry, layout.per_butterfly, tile=thread.block)
    window.write(
        ButterflyOutputs(offsets[0], chunks, exists)
        for (offsets, exists), chunks in zip(thread.positions(layout), values, strict=True)
    )


def _scaled(code: CudaSource, values: ThreadValues) -> ThreadValues:
    """Multiply by the parameter ``scale``, which is the 1/n of the inverse transform."""
    scale = Real(code, code.parameter(code.real_type, "scale"))
    return [[z * scale for z in numbers] for numbers in values]


def _filter_layout(thread: GroupThread) -> ValueLayout:
    """Return the order of a prepared filter's spectrum within a block.

    The values are the residues of the last split, but they are stored in the layout of its chunks:
    residue 0 of every butterfly, then residue 1 of every butterfly, and so on. The threads
    therefore store and load the spectrum with coalesced accesses, and need no exchange.
    """
    return thread.chunk_layout(-1)


def _return_if_preparing(thread: GroupThread, values: ThreadValues) -> None:
    """Emit a branch that stores the scaled spectrum and returns, if ``preparing`` is set.

    With this branch, the kernel that convolves x also serves to transform h.
    """
    code = thread.code
    with code.scope(f"if ({code.int_parameter('preparing')})"):
        thread.store(_scaled(code, values), _filter_layout(thread))
        code.emit("return;")


def _times_filter(
    thread: GroupThread, values: ThreadValues, arrays: ArrayTraits, conjugated: bool
) -> ThreadValues:
    """Multiply by the filter's spectrum, or by its conjugate."""
    code = thread.code
    # `thread.block` counts through all tiles. A tile has "blocks" blocks, and the tiles of one
    # element of the batch have "batch_blocks".
    block_in_tile = thread.block % code.int_parameter("blocks")
    start = thread.block_start(block_in_tile)
    batch_axes = sum(arrays.is_batch)
    if batch_axes:  # Each element of the batch may have a filter of its own.
        batch_element = code.let_index(thread.block // code.int_parameter("batch_blocks"))
        coordinates = tile_coordinates(code, batch_element, batch_axes)
        start = code.let_index(start + flat_index(code, coordinates, "h_stride"))

    spectrum = thread.load("spectrum", _filter_layout(thread), start)
    if conjugated:
        spectrum = [conjugates(numbers) for numbers in spectrum]
    return [
        [a * b for a, b in zip(of_x, of_h, strict=True)]
        for of_x, of_h in zip(values, spectrum, strict=True)
    ]
