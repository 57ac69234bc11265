"""Integers and reals that write CUDA C. Nothing here knows about transforms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple


def _operator(symbol: str, neutral: int | None = None) -> Callable[[Index, Index | int], Index]:
    def apply(a: Index, b: Index | int) -> Index:
        return a if isinstance(b, int) and b == neutral else Index(f"({a} {symbol} {b})")

    return apply


class Index:
    """An integer expression, or a condition. Division is for non-negative ones."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return self._text

    __add__ = __radd__ = _operator("+", 0)
    __mul__ = __rmul__ = _operator("*", 1)
    __sub__, __floordiv__, __mod__ = _operator("-", 0), _operator("/", 1), _operator("%")
    __lt__, __ge__, __and__ = _operator("<"), _operator(">="), _operator("&&")
    __xor__ = _operator("^")

    def within(self, length: Index) -> Index:
        """Return whether it lies from 0 to under `length`, in one comparison."""
        return Index(f"((unsigned long long){self} < (unsigned long long){length})")

    def at_most(self, limit: Index | int) -> Index:
        """Return the smaller of the two."""
        return Index(f"({self} < {limit} ? {self} : {limit})")


class Program(NamedTuple):
    """A finished kernel, with the name and C type of each parameter, and its thread block."""

    name: str
    source: str
    parameters: tuple[tuple[str, str], ...]
    block: tuple[int, int]

    @property
    def nbytes(self) -> int:
        """The size of the source."""
        return len(self.source)


class Source:
    """One kernel under construction; a `Printer` for the tracer.

    A parameter is declared by using it, so a kernel takes only what it needs.
    """

    def __init__(self, real_bytes: int) -> None:
        self.real = "double" if real_bytes == 8 else "float"
        self.pair = f"{self.real}2"
        self._lines: list[str] = []
        self._depth = 1
        self._parameters: dict[str, str] = {}

    def emit(self, statement: str, when: Index | None = None) -> None:
        """Write a statement, perhaps under a condition."""
        self._lines.append("  " * self._depth + (f"if ({when}) " if when else "") + statement)

    def let(self, kind: str, expression: Any) -> str:
        """Give an expression a name."""
        name = f"v{len(self._lines)}"
        self.emit(f"{kind} {name} = {expression};")
        return name

    def declare(self, kind: str) -> str:
        """Return a variable that branches are to fill."""
        name = f"v{len(self._lines)}"
        self.emit(f"{kind} {name};")
        return name

    def index(self, expression: Index | str, kind: str = "auto") -> Index:
        """Give an integer expression a name."""
        return Index(self.let(f"const {kind}", expression))

    def opaque(self, index: Index, varying: Index | None = None) -> Index:
        """Return an unsigned value in a form that the compiler cannot recognise.

        It would otherwise keep all that it derived from the value in registers, and run out. The
        parameter ``zero`` must be 0. With `varying`, it cannot move out of that loop either.
        """
        return self.index(
            f"{index} + {self.integer('zero')} * {varying or len(self._lines)}", "unsigned"
        )

    def parameter(self, kind: str, name: str) -> str:
        """Return the name of a parameter. A pointer that is ever written to is not const."""
        if not kind.startswith("const") or name not in self._parameters:
            self._parameters[name] = kind
        return name

    def integer(self, name: str) -> Index:
        """Return a 64-bit parameter."""
        return Index(self.parameter("long long", name))

    def operand(self, a: Any) -> str:
        """Return a register, or a Python float in the precision of the kernel."""
        return f"{self.real}({a!r})" if isinstance(a, float) else str(a)

    def add(self, a: Any, b: Any) -> str:
        return self.let(self.real, f"{a} + {b}")

    def subtract(self, a: Any, b: Any) -> str:
        return self.let(self.real, f"{a} - {b}")

    def multiply(self, a: Any, b: Any) -> str:
        return self.let(self.real, f"{a} * {self.operand(b)}")

    def multiply_add(self, a: Any, b: Any, c: Any) -> str:
        return self.let(self.real, f"{a} * {self.operand(b)} + {self.operand(c)}")

    def negate(self, a: Any) -> str:
        return self.let(self.real, f"-{a}")

    def barrier(self) -> None:
        """Wait for all threads of the block."""
        self.emit("__syncthreads();")

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        """Write the body of a branch or a loop."""
        self.emit(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.emit("}")

    @contextmanager
    def loop(self, kind: str, stop: Index | int, step: int = 1) -> Iterator[Index]:
        """Run the body for each multiple of `step` below `stop`."""
        name = f"v{len(self._lines)}"
        with self.block(f"for ({kind} {name} = 0; {name} < {stop}; {name} += {step})"):
            yield Index(name)

    def finish(self, name: str, block: tuple[int, int], resident: int) -> Program:
        """Return the kernel, for thread blocks of this shape, so many to a multiprocessor."""
        parameters = ", ".join(f"{kind} {name}" for name, kind in self._parameters.items())
        bounds = f"__launch_bounds__({block[0] * block[1]}, {resident})"
        head = f'extern "C" __global__ void {bounds} {name}({parameters}) {{'
        source = "\n".join([head, *self._lines, "}", ""])
        return Program(name, source, tuple(self._parameters.items()), block)
