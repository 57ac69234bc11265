"""The loops around the kernels: over the tiles, and down the recursion. This module emits code.

A convolution takes each tile through three steps, which threads can share (see `Portion`):

    entry      the outer pass splits the user's x, and perhaps h, into the work arrays
    descents   each child of the outer pass is split, multiplied and merged, by `descend`
    exit       the outer pass merges the work array of x into the user's y

The *children* are the blocks that the outer pass leaves. A job leaves out the steps of an array by
giving 0 as its view. A job that prepares a filter, for example, has only the view of x, through
which it reads the filter. It has no y, and so merges nothing.

The driver is compiled once for each CPU, and does no arithmetic on the data itself. It reads all
sizes and kernel addresses from three records. The `Call` has the addresses of this call's arrays,
the `Binding` has the job's views and options, and the `Schedule` describes the shape of tile. A
constant such as `records.X_FRAME` is an offset in the scratch.
"""

from pac_array._engines.simd.access import windows
from pac_array._engines.simd.access.windows import binding_of, frame_at
from pac_array._engines.simd.fft.kernels import call_stage
from pac_array._engines.simd.fft.outer import outer_pass
from pac_array._engines.simd.fft.products import list_terms
from pac_array._engines.simd.fft.records import ColumnAxis, Level, Product, Schedule
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.compiler import compiled
from pac_array._engines.simd.jit.target import Target
from pac_array._engines.simd.runtime import records
from pac_array._engines.simd.runtime.records import Call, Portion, View

# The leaf prefetches the spectrum this many bytes ahead. It spends longer on that many bytes than
# a read from memory takes, so they arrive in time.
SPECTRUM_AHEAD = 2048


@compiled
def transform_tiles(target: Target) -> Function:
    """Carry out the `Call` at the start of `scratch`, and return its outcome.

    If the call checks for infs and NaNs, stop at the first tile with one, and return its number
    plus 1.
    """
    f = Function(target, 1)
    (scratch,) = f.arguments
    steps = _TileSteps(f, scratch)
    call = steps.call
    binding = steps.binding
    steps.supply_missing_addresses()

    # In a `summing` job, each tile of y is an entry of a product of matrices of spectra (see
    # `products.py`), and `Call.h` points to the `Product`. The call's tiles are some rows of one
    # matrix column. The driver repeats those rows for each later column, while their spectra of x
    # stay in cache. Any other job has one matrix column, and never reads `product`.
    matrix_columns = Variable(f, 1)
    tiles_per_column = Variable(f, 0)
    product = Record(f, Product, call.h)
    with f.when(binding.summing):
        matrix_columns.set(product.columns)
        tiles_per_column.set(product.y_column)

    with (
        f.loop(matrix_columns.get()) as matrix_column,
        f.loop(stop=call.stop_tile, start=call.first_tile) as tile,
    ):
        tile_number = tile + matrix_column * tiles_per_column.get()
        spectrum = f.call(windows.aim_frames(target), scratch, tile_number)
        with f.when(binding.summing):
            list_terms(f, product, matrix_column, spectrum, scratch + records.TERMS)
        steps.enter()
        steps.run_descents(tile, spectrum)
        steps.exit()
    f.return_(call.outcome)
    return f


class _TileSteps:
    """Emits the steps of `transform_tiles`, for the tile that the frames are aimed at."""

    def __init__(self, f: Function, scratch: Int) -> None:
        self._f = f
        self._scratch = scratch
        self.call = Record(f, Call, scratch)
        self.binding = binding_of(f, scratch)
        self._schedule = Record(f, Schedule, self.binding.program)
        self._portion = Record(f, Portion, self.call.portion)

    def supply_missing_addresses(self) -> None:
        """Put the spectrum and the work arrays in the scratch, unless the call gives addresses."""
        offsets: dict[str, Int | int] = {
            "spectrum": records.STAGING,
            "x_work": self._schedule.x_work,
            "h_work": self._schedule.h_work,
        }
        for field, offset in offsets.items():
            with self._f.when(getattr(self.call, field).equals(0)):
                self.call.write(**{field: self._scratch + offset})

    def enter(self) -> None:
        """Do the splits of the outer pass on h, and then on x."""
        call = self.call
        binding = self.binding
        with self._f.loop(2) as is_x:  # A loop, so that the code of the pass is emitted only once.
            of_h = binding.h_view, self._scratch + records.H_FRAME, call.h_work
            of_x = binding.x_view, self._scratch + records.X_FRAME, call.x_work
            view, frame, work = is_x.differs(0).select_each(of_x, of_h)
            self._outer_pass(view, frame, work, forward=True)

    def exit(self) -> None:
        """Do the merges of the outer pass, into y."""
        view = self.binding.y_view
        frame = self._scratch + records.Y_FRAME
        self._outer_pass(view, frame, self.call.x_work, forward=False)

    def _outer_pass(self, view: Int, frame: Int, work: Int, *, forward: bool) -> None:
        """Take the portion's columns from one array into `work`, or back, if the job has `view`.

        If the view is transposed, the whole tile is staged in the scratch, at the offset
        `Binding.tile_staging`. That offset is 0 if the job has no room for it.
        """
        f = self._f
        binding = self.binding
        portion = self._portion
        if forward:
            first, stop = portion.first_entry, portion.stop_entry
        else:
            first, stop = portion.first_exit, portion.stop_exit
        with f.when(view):
            has_room = binding.tile_staging.differs(0)
            is_transposed = Record(f, View, view).transposed.differs(0)
            is_tile_staged = has_room & is_transposed
            frame_in_use = Variable(f, frame)
            staging = self._scratch + binding.tile_staging
            with f.when(is_tile_staged):
                axes = Record(f, ColumnAxis, self._schedule.column_axes)
                frame_in_use.set(
                    windows.staged_tile_frame(f, frame, staging, lambda n: axes[n].length)
                )
                if forward:
                    windows.copy_box(f, frame, staging)
            with f.loop(stop=stop, start=first) as column:
                kernel = outer_pass(f.target, forward)
                f.call(kernel, self._scratch, frame_in_use.get(), work, column)
            if not forward:
                with f.when(is_tile_staged):
                    windows.copy_box(f, frame, staging)

    def run_descents(self, tile: Int, spectrum: Int) -> None:
        """Finish the portion's children, with the tile's spectrum at the address `spectrum`."""
        f = self._f
        call = self.call
        binding = self.binding
        schedule = self._schedule
        with f.loop(stop=self._portion.stop_descent, start=self._portion.first_descent) as descent:
            first_child = descent * schedule.siblings
            block = descent % schedule.block_period  # It selects the twiddles.
            siblings = schedule.siblings.at_most(schedule.children - first_child)
            offset = first_child * schedule.child_bytes
            # No child may be skipped if the caller sees the whole spectrum.
            may_skip = binding.whole_spectrum.equals(0)
            is_short = siblings < schedule.siblings  # Only the last descent can be.
            levels = Record(f, Level, is_short.select(schedule.last_levels, schedule.levels))
            level = levels[schedule.outer_depth]

            # Of two conjugate children in a hermitian tile, one counts twice. The other has the
            # scale 0: it is skipped, and set to zero if the outer pass is going to merge it.
            scale = self._store_scale(descent, may_skip)
            with f.when(scale):
                kernel = descend(f.target)
                f.call(kernel, self._scratch, level.address, offset, spectrum, block, descent)
            with f.when(scale.equals(0) & binding.y_view.differs(0)):
                # The arguments are an address, a stride, a number of blocks and their size.
                f.call(schedule.clear, call.x_work + offset, 0, 1, schedule.child_bytes)

            with f.when(call.check):  # Look for an inf or a NaN in the merged children.
                children = call.x_work + offset
                stride = schedule.child_bytes
                vectors = schedule.probe_vectors
                with f.when(f.call(schedule.probe, children, stride, siblings, vectors)):
                    f.return_(tile + 1)

    def _store_scale(self, descent: Int, may_skip: Int) -> Int:
        """Put the factor by which the leaf scales a spectrum in the scratch.

        Return the descent's scale, as the bits of a float. For a transform of N points it is 1 / N.
        If `may_skip`, it is instead the descent's entry in `Schedule.scales`: 0, 1 / N or 2 / N.
        The leaf gets that scale, or 1 if the job is `unscaled` because h supplies the scale.
        """
        f = self._f
        schedule = self._schedule
        scale = f.load(schedule.scales + may_skip.select(WORD * (descent + 1), 0))
        one = f.load(schedule.scales - WORD)
        f.store(self._scratch + records.SCALE, self.binding.unscaled.differs(0).select(one, scale))
        return scale


@compiled
def descend(target: Target) -> Function:
    """Split a block, finish each of its residues while that is in cache, and merge the block.

    If the job has a view of h, then h is split in step with x, and each unit of its spectrum is
    used as soon as it is made. Within a unit, a level does all its blocks in one kernel call and
    recurses only once. The arguments are:

        scratch    the address of the thread's scratch, which starts with the `Call`
        level      the address of the `Level` to do; the levels below follow it
        offset     where the block lies in each work array, in bytes
        spectrum   the address of the tile's spectrum
        block      the block's number along the axis being split, which selects its twiddles
        serial     the number of this call among all calls at its level; at the leaf, the unit's
    """
    f = Function(target, 6)
    scratch, level_address, offset, spectrum, block, serial = f.arguments
    level = Record(f, Level, level_address)
    kernels = _LevelKernels(f, scratch, level, offset, spectrum, block, serial)
    binding = kernels.binding

    with f.when(level.recursions.equals(0)):  # This level is the leaf.
        kernels.run_leaves()
        f.return_()

    chunk_bytes = level.vectors * kernels.schedule.complex_bytes
    kernels.run_stage(binding.h_view, level.split, kernels.h, chunk_bytes)
    kernels.run_stage(binding.x_view, level.split, kernels.x, chunk_bytes)
    with f.loop(level.recursions) as residue:
        f.recurse(
            scratch,
            level[1].address,
            offset + residue * chunk_bytes,
            spectrum,
            block * level.carry + residue,
            serial * level.recursions + residue,
        )
    kernels.run_stage(binding.y_view, level.merge, kernels.x, chunk_bytes)
    return f


class _LevelKernels:
    """Emits the kernel calls of `descend`, and takes the same arguments."""

    def __init__(
        self,
        f: Function,
        scratch: Int,
        level: Record,
        offset: Int,
        spectrum: Int,
        block: Int,
        serial: Int,
    ) -> None:
        self._f = f
        self._scratch = scratch
        self._level = level
        self._offset = offset
        self.binding = binding_of(f, scratch)
        self.schedule = Record(f, Schedule, self.binding.program)
        call = Record(f, Call, scratch)
        self.x = call.x_work + offset
        self.h = call.h_work + offset
        self._fine = level.fine + block * level.fine_step
        self._period = level.period
        self._coarse = level.coarse + block * level.coarse_step
        self._unit_spectrum = spectrum + serial * self.binding.unit_bytes
        self._spare = scratch + self.schedule.spare

    def run_stage(self, view: Int, kernel: Int, data: Int, chunk_bytes: Int) -> None:
        """Run the level's split or merge `kernel` in place at `data`, if the job has `view`."""
        with self._f.when(view):
            call_stage(
                self._f,
                kernel,
                source=data,
                source_stride=chunk_bytes,
                result=data,
                result_stride=chunk_bytes,
                chunk_vectors=self._level.vectors,
                blocks=self._level.blocks,
                fine=self._fine,
                period=self._period,
                coarse=self._coarse,
                spare=self._spare,
            )

    def run_leaves(self) -> None:
        """Run the leaf of h, which stores the unit's spectrum, and then the leaf of x.

        A leaf prefetches from `soon` into the first-level cache, and from `later` into the second.
        """
        binding = self.binding
        soon = self._prefetched(
            binding.y_view, records.Y_FRAME, self._unit_spectrum + SPECTRUM_AHEAD
        )
        self._run_leaf(binding.h_leaf, self.h, binding.h_view, records.H_FRAME, soon=self.h)
        self._run_leaf(binding.x_leaf, self.x, binding.x_view, records.X_FRAME, soon=soon)

    def _run_leaf(self, leaf: Int, data: Int, view: Int, frame_offset: int, soon: Int) -> None:
        """Run the kernel `leaf`, if it is not 0, on the unit at `data`. See `leaf.py`."""
        f = self._f
        with f.when(leaf):
            later = self._prefetched(view, frame_offset, data + self.schedule.work_ahead)
            scale_or_terms = self.binding.summing.equals(0).select(records.SCALE, records.TERMS)
            f.call(
                leaf,
                data,
                self._unit_spectrum,
                self._level.address,
                self._fine,
                self._coarse,
                self._scratch + scale_or_terms,
                soon,
                later,
                self._spare,
            )

    def _prefetched(self, view: Int, frame_offset: int, otherwise: Int) -> Int:
        """Return an address for the leaf to prefetch: what will next be read from memory.

        A job is `streaming` if it has several tiles, each of which is one short row of the arrays.
        If such a job has `view`, the address is this unit's share of a tile of that array: of the
        next tile of an input, or of the present tile of y. In all other cases it is `otherwise`.
        """
        frame, _, _ = frame_at(self._f, self._scratch + frame_offset)
        tile_address = frame.prefetch_address
        has_no_tile = self.binding.streaming.equals(0) | view.equals(0)
        return has_no_tile.select(otherwise, tile_address + self._offset)
