"""Numbers whose arithmetic writes code. Running a butterfly on them gives its kernel.

A *register* is whatever a `Printer` uses for a computed value: an LLVM value, or a name in CUDA C.
A traced real is a register times a constant that has not been applied yet. Signs, zeros and
multiplications by i therefore emit no instruction, and other constants end up inside fused
multiply-adds. For example, ``a + b * 0.5`` emits one multiply-add. ``a * 3 - b * 3`` emits one
subtraction, and leaves the 3 pending.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol


class Printer(Protocol):
    """Writes one instruction and returns its register. An operand may be a Python float."""

    def add(self, a: Any, b: Any) -> Any: ...
    def subtract(self, a: Any, b: Any) -> Any: ...
    def multiply(self, a: Any, b: Any) -> Any: ...
    def multiply_add(self, a: Any, b: Any, c: Any) -> Any: ...
    def negate(self, a: Any) -> Any: ...


class Real:
    """The number ``scale * register``."""

    def __init__(self, printer: Printer, register: Any, scale: float = 1.0) -> None:
        self.printer = printer
        self.register = register
        self.scale = scale

    def value(self) -> Any:
        """Apply the pending constant and return the result's register, or the float 0.0."""
        if self.scale == 1:
            return self.register
        if self.scale == -1:
            return self.printer.negate(self.register)
        if self.scale == 0:
            return 0.0
        return self.printer.multiply(self.register, self.scale)

    def __neg__(self) -> Real:
        return self * -1.0

    def __sub__(self, other: Real) -> Real:
        return self + -other

    def __mul__(self, other: Real | float) -> Real:
        if not isinstance(other, Real):
            return Real(self.printer, self.register, self.scale * other)
        product = self.printer.multiply(self.register, other.register)
        return Real(self.printer, product, self.scale * other.scale)

    def __add__(self, other: Real) -> Real:
        printer = self.printer
        a, b = self, other
        if a.scale == 0 or b.scale == 0:
            return a if b.scale == 0 else b
        if a.scale == b.scale:
            return Real(printer, printer.add(a.register, b.register), a.scale)
        if a.scale == -b.scale:
            a, b = (a, b) if a.scale > 0 else (b, a)
            return Real(printer, printer.subtract(a.register, b.register), a.scale)
        # The multiply-add applies b's constant for free. So let a be the one whose constant is only
        # a sign, if there is one.
        if abs(b.scale) == 1:
            a, b = b, a
        return Real(printer, printer.multiply_add(b.register, b.scale, a.value()))


class Complex:
    """A pair of traced reals."""

    def __init__(self, real: Real, imag: Real) -> None:
        self.real = real
        self.imag = imag

    @classmethod
    def of(cls, printer: Printer, real: Any, imag: Any = None) -> Complex:
        """Make a number from registers. Without `imag`, the number is known to be real."""
        part = Real(printer, real)
        return cls(part, part * 0.0 if imag is None else Real(printer, imag))

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex | Real | complex) -> Complex:
        if isinstance(other, Real):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def conjugate(self) -> Complex:
        """Return the complex conjugate."""
        return Complex(self.real, -self.imag)


def conjugates(values: Iterable[Complex]) -> list[Complex]:
    """Return the complex conjugate of each value."""
    return [z.conjugate() for z in values]
