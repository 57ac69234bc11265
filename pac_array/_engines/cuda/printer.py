"""Write the CUDA C of a kernel, one statement at a time. Nothing here knows about transforms.

This module emits code: it runs once for each new kernel, not on each call. A `CudaSource` collects
the statements, and is named `code` throughout the engine. Integer arithmetic is written with
`Index`. Floating-point arithmetic is written with the traced numbers of `_math/tracing.py`,
whose operators call `CudaSource.add` and the like. A traced number may carry a constant factor,
such as a sign, which is not applied until its `value()` is asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from pac_array._math.tracing import Complex


def _operator(symbol: str, neutral: int | None = None) -> Callable[[Index, Index | int], Index]:
    """Return the method of `Index` for a C operator. With `neutral` 0, ``a + 0`` is just a."""

    def apply(a: Index, b: Index | int) -> Index:
        if isinstance(b, int) and b == neutral:
            return a
        return Index(f"({a} {symbol} {b})")

    return apply


class Index:
    """The C text of an integer expression or of a condition.

    Operators build longer text, and emit no statement: ``Index("i") * 4 + 1`` is ``((i * 4) + 1)``.
    ``&`` is the logical and. ``//`` and ``%`` are those of C, so use them on non-negative values.
    """

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return self._text

    __add__ = __radd__ = _operator("+", neutral=0)
    __sub__ = _operator("-", neutral=0)
    __mul__ = __rmul__ = _operator("*", neutral=1)
    __floordiv__ = _operator("/", neutral=1)
    __mod__ = _operator("%")
    __xor__ = _operator("^")
    __lt__ = _operator("<")
    __ge__ = _operator(">=")
    __and__ = _operator("&&")

    def within(self, length: Index) -> Index:
        """Return the condition ``0 <= self < length``, as one unsigned comparison."""
        return Index(f"((unsigned long long){self} < (unsigned long long){length})")

    def at_most(self, limit: Index | int) -> Index:
        """Return ``min(self, limit)``."""
        return Index(f"({self} < {limit} ? {self} : {limit})")


ALWAYS = Index("(true)")


def all_of(conditions: Iterable[Index]) -> Index:
    """Return the condition that all of `conditions` hold."""
    text = " && ".join(map(str, conditions))
    return Index(f"({text})") if text else ALWAYS


class CudaKernel(NamedTuple):
    """The source of a finished kernel, and what is needed to launch it."""

    name: str
    source: str
    parameters: tuple[tuple[str, str], ...]
    """The name and the C type of each parameter, in order."""
    thread_block: tuple[int, int]
    """The extents of ``threadIdx.x`` and ``threadIdx.y``."""

    @property
    def nbytes(self) -> int:
        """The size of the source, which the cache counts."""
        return len(self.source)


class CudaSource:
    """One kernel under construction. It is also the `Printer` that traced numbers write to.

    Using a parameter declares it, so a kernel takes only the parameters that it needs.
    `launches.py` lists them all, and supplies their values by name.
    """

    def __init__(self, real_bytes: int) -> None:
        self.real_type = "double" if real_bytes == 8 else "float"
        self.complex_type = f"{self.real_type}2"
        self._statements: list[str] = []
        self._depth = 1  # The indentation of the next statement.
        self._parameter_types: dict[str, str] = {}

    # Statements and variables

    def emit(self, statement: str, when: Index | None = None) -> None:
        """Write a statement. With `when`, it runs only if that condition holds."""
        if when is not None:
            statement = f"if ({when}) {statement}"
        self._statements.append("  " * self._depth + statement)

    def _new_name(self) -> str:
        """Return a name for a variable that the next statement declares."""
        return f"v{len(self._statements)}"

    def let(self, c_type: str, expression: Any) -> str:
        """Declare a variable with an initial value, and return its name."""
        name = self._new_name()
        self.emit(f"{c_type} {name} = {expression};")
        return name

    def declare(self, c_type: str) -> str:
        """Declare a variable that later branches assign to, and return its name."""
        name = self._new_name()
        self.emit(f"{c_type} {name};")
        return name

    def barrier(self) -> None:
        """Wait for all threads of the thread block."""
        self.emit("__syncthreads();")

    @contextmanager
    def scope(self, head: str) -> Iterator[None]:
        """Write ``head { ... }`` around the statements of the ``with`` body."""
        self.emit(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.emit("}")

    @contextmanager
    def loop(self, c_type: str, stop: Index | int, step: int = 1) -> Iterator[Index]:
        """Write a loop over ``range(0, stop, step)``, and yield its counter."""
        name = self._new_name()
        with self.scope(f"for ({c_type} {name} = 0; {name} < {stop}; {name} += {step})"):
            yield Index(name)

    # Parameters

    def parameter(self, c_type: str, name: str) -> str:
        """Declare a parameter, and return its name.

        It may be declared many times. A kernel that both reads and writes an array declares the
        pointer with and without ``const``, and the pointer ends up without it.
        """
        if not c_type.startswith("const") or name not in self._parameter_types:
            self._parameter_types[name] = c_type
        return name

    def int_parameter(self, name: str) -> Index:
        """Declare a 64-bit integer parameter, and return it."""
        return Index(self.parameter("long long", name))

    # Integers

    def let_index(self, expression: Index | str, c_type: str = "auto") -> Index:
        """Compute an integer or a condition into a constant, and return the constant."""
        return Index(self.let(f"const {c_type}", expression))

    def opaque(self, index: Index, varying: Index | None = None) -> Index:
        """Return an unsigned copy of `index` that the compiler cannot tell is a copy.

        The compiler would otherwise keep everything that it has derived from `index` in registers
        for later use, and run out of them. The copy is ``index + zero * n``, where the parameter
        ``zero`` is 0 at run time and n is the number of the statement. If `varying` is given, it
        replaces n, so that the copy cannot be hoisted out of a loop in which `varying` changes.
        """
        multiplier = len(self._statements) if varying is None else varying
        return self.let_index(f"{index} + {self.int_parameter('zero')} * {multiplier}", "unsigned")

    def unravel(self, flat: Index, inner_shape: Sequence[Index | int]) -> list[Index]:
        """Return the coordinates of a flat index in a C-ordered array, as `np.unravel_index` does.

        `inner_shape` is the array's shape without its first axis, whose length is not needed.
        """
        coordinates = []
        for length in reversed(inner_shape):
            coordinates.append(self.let_index(flat % length))
            flat = self.let_index(flat // length)
        return [flat, *reversed(coordinates)]

    # Between C values and traced numbers

    def element_type(self, is_real: bool) -> str:
        """Return the C type of a real or a complex number."""
        return self.real_type if is_real else self.complex_type

    def traced(self, variable: str, is_real: bool) -> Complex:
        """Return a real or complex C variable as a traced number."""
        if is_real:
            return Complex.of(self, variable)
        return Complex.of(self, f"{variable}.x", f"{variable}.y")

    def load(self, array: str, index: Index, is_real: bool = False) -> Complex:
        """Read one element of the parameter that is named `array`."""
        c_type = self.element_type(is_real)
        pointer = self.parameter(f"const {c_type}*", array)
        return self.traced(self.let(c_type, f"{pointer}[{index}]"), is_real)

    def operand(self, a: Any) -> str:
        """Return the text of a variable, or of a Python float in the kernel's precision."""
        return f"{self.real_type}({a!r})" if isinstance(a, float) else str(a)

    def real_text(self, z: Complex) -> str:
        """Return the C expression for the real part of a traced number."""
        return self.operand(z.real.value())

    def imag_text(self, z: Complex) -> str:
        """Return the C expression for the imaginary part of a traced number."""
        return self.operand(z.imag.value())

    def complex_text(self, z: Complex) -> str:
        """Return the C expression for a traced number, such as ``float2{v7, v9}``."""
        return f"{self.complex_type}{{{self.real_text(z)}, {self.imag_text(z)}}}"

    # The `Printer` protocol: the arithmetic of traced numbers. Each method returns a new variable.

    def add(self, a: Any, b: Any) -> str:
        return self.let(self.real_type, f"{a} + {b}")

    def subtract(self, a: Any, b: Any) -> str:
        return self.let(self.real_type, f"{a} - {b}")

    def multiply(self, a: Any, b: Any) -> str:
        return self.let(self.real_type, f"{a} * {self.operand(b)}")

    def multiply_add(self, a: Any, b: Any, c: Any) -> str:
        return self.let(self.real_type, f"{a} * {self.operand(b)} + {self.operand(c)}")

    def negate(self, a: Any) -> str:
        return self.let(self.real_type, f"-{a}")

    def finish(self, name: str, thread_block: tuple[int, int], resident: int) -> CudaKernel:
        """Return the finished kernel, for thread blocks of the shape `thread_block`.

        The compiler is told to use so few registers that `resident` thread blocks fit one
        multiprocessor.
        """
        parameters = tuple(self._parameter_types.items())
        declarations = ", ".join(f"{c_type} {parameter}" for parameter, c_type in parameters)
        bounds = f"__launch_bounds__({thread_block[0] * thread_block[1]}, {resident})"
        head = f'extern "C" __global__ void {bounds} {name}({declarations}) {{'
        source = "\n".join([head, *self._statements, "}", ""])
        return CudaKernel(name, source, parameters, thread_block)
