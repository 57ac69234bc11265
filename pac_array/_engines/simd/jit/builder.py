"""Integers, loops and calls that write LLVM IR. Nothing here knows about transforms.

Every generated function takes and returns 64-bit integers. Addresses are integers too, and all
strides are in bytes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numpy.typing import NDArray

from pac_array._engines.simd.jit.compiler import Symbol
from pac_array._engines.simd.jit.target import Target

INT, INT32, POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()
WORD, CACHE_LINE = 8, 64
_UNNAMED = "this kernel"


def _arithmetic(instruction: str) -> Callable[[Int, Int | int], Int]:
    def apply(a: Int, b: Int | int) -> Int:
        return Int(a.builder, getattr(a.builder, instruction)(a.value, operand(b)))

    return apply


def _comparison(operator: str) -> Callable[[Int, Int | int], Int]:
    def apply(a: Int, b: Int | int) -> Int:
        return Int(a.builder, a.builder.icmp_signed(operator, a.value, operand(b)))

    return apply


class Int:
    """A traced integer, or the truth value of a comparison. Division is for non-negative ones."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    __add__ = __radd__ = _arithmetic("add")
    __mul__ = __rmul__ = _arithmetic("mul")
    __sub__ = _arithmetic("sub")
    __floordiv__ = _arithmetic("udiv")
    __mod__ = _arithmetic("urem")
    __and__ = _arithmetic("and_")
    __or__ = _arithmetic("or_")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    equals, differs = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Int:
        return self * -1

    def __rsub__(self, other: int) -> Int:
        return -self + other

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth value; use Function.when")

    def select(self, if_true: Int | int, if_false: Int | int) -> Int:
        """Choose by this truth value, without a branch."""
        chosen = self.builder.select(self.value, operand(if_true), operand(if_false))
        return Int(self.builder, chosen)

    def choose(self, if_true: Sequence[Int | int], if_false: Sequence[Int | int]) -> list[Int]:
        """Do `select` for each of several values."""
        return [self.select(*pair) for pair in zip(if_true, if_false, strict=True)]

    def at_most(self, limit: Int | int) -> Int:
        """Return the smaller of the two."""
        return (self < limit).select(self, limit)

    def at_least(self, limit: Int | int) -> Int:
        """Return the larger of the two."""
        return (self > limit).select(self, limit)


def operand(number: Int | int) -> Any:
    """Return the LLVM value of a traced or a Python integer."""
    return number.value if isinstance(number, Int) else INT(int(number))


class Variable:
    """A mutable integer."""

    def __init__(self, function: Function, initial: Int | int) -> None:
        self._builder, self._slot = function.builder, function.slot(INT)
        self.set(initial)

    def get(self) -> Int:
        """Read the variable."""
        return Int(self._builder, self._builder.load(self._slot, typ=INT))

    def set(self, value: Int | int) -> None:
        """Write the variable."""
        self._builder.store(operand(value), self._slot)

    def advance(self, step: Int | int) -> Int:
        """Add `step`, and return the value from before."""
        before = self.get()
        self.set(before + step)
        return before

    def cycle(self, period: Int) -> Int:
        """Add 1 modulo `period`, without dividing, and return the value from before."""
        before = self.get()
        self.set((before + 1).equals(period).select(0, before + 1))
        return before


class Record:
    """A named tuple of integers in memory. Reading a field emits the load."""

    def __init__(self, function: Function, layout: Any, address: Int) -> None:
        self._function, self._layout, self.address = function, layout, address

    def __getattr__(self, name: str) -> Int:
        return self._function.load(self.place(name))

    def place(self, name: str) -> Int:
        """Return the address of a field."""
        return self.address + WORD * int(self._layout._fields.index(name))

    def __getitem__(self, index: Int | int) -> Record:
        """Return the record `index` places further on."""
        address = self.address + index * (WORD * len(self._layout._fields))
        return Record(self._function, self._layout, address)

    def write(self, **fields: Int | int) -> None:
        """Store some of the fields."""
        for name, value in fields.items():
            self._function.store(self.place(name), value)


class Function:
    """One function under construction."""

    def __init__(self, target: Target, arity: int) -> None:
        self.target = target
        self.callees: list[str] = []
        self._function = ir.Function(ir.Module(), ir.FunctionType(INT, [INT] * arity), _UNNAMED)
        self._function.attributes.add("nounwind")
        self.builder = ir.IRBuilder(self._function.append_basic_block())
        self.arguments = [Int(self.builder, argument) for argument in self._function.args]
        body = self._function.append_basic_block()
        self.builder.branch(body)
        self.builder.position_at_end(body)

    def source(self, name: str) -> str:
        """Finish the function and return its LLVM IR."""
        if not self.builder.block.is_terminated:
            self.leave()
        return str(self._function.module).replace(_UNNAMED, name)

    def slot(self, kind: Any) -> Any:
        """Reserve a local variable of an LLVM type."""
        with self.builder.goto_entry_block():
            return self.builder.alloca(kind)

    def reserve(self, size: int) -> Int:
        """Return the address of `size` bytes on the stack, which start on a cache line."""
        slot = self.slot(ir.ArrayType(ir.IntType(8), size))
        slot.align = CACHE_LINE
        return Int(self.builder, self.builder.ptrtoint(slot, INT))

    def number(self, value: int) -> Int:
        """Return a Python integer as a traced one."""
        return Int(self.builder, operand(value))

    def constant(self, table: NDArray[Any]) -> Int:
        """Return the address of a copy of an array that is part of the machine code."""
        module, kind = self._function.module, ir.ArrayType(ir.IntType(8), table.nbytes)
        data = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        data.initializer, data.global_constant = kind(bytearray(table.tobytes())), True
        data.linkage, data.align = "private", 16
        return self.freeze(Int(self.builder, self.builder.ptrtoint(data, INT)))

    def pointer(self, address: Int) -> Any:
        """Return `address` as an LLVM pointer."""
        return self.builder.inttoptr(address.value, POINTER)

    def freeze(self, value: Int) -> Int:
        """Hide how a value was computed. LLVM would redo that in a loop, to save one register."""
        block = self.builder.block
        block.instructions.append(ir.Instruction(block, INT, "freeze", [value.value]))
        self.builder.position_at_end(block)
        return Int(self.builder, block.instructions[-1])

    def load(self, address: Int) -> Int:
        """Read an integer."""
        return Int(self.builder, self.builder.load(self.pointer(address), typ=INT))

    def store(self, address: Int, value: Int | int) -> None:
        """Write an integer."""
        self.builder.store(operand(value), self.pointer(address))

    def call(self, address: Int | int, *arguments: Int | int) -> Int:
        """Call another generated function."""
        kind, module = ir.FunctionType(INT, [INT] * len(arguments)), self._function.module
        if isinstance(address, Int):
            callee = self.builder.inttoptr(address.value, kind.as_pointer())
        else:
            assert isinstance(address, Symbol), "a bare address means nothing in another process"
            self.callees += [] if address.name in self.callees else [address.name]
            callee = module.globals.get(address.name) or ir.Function(module, kind, address.name)
        return Int(self.builder, self.builder.call(callee, map(operand, arguments)))

    def recurse(self, *arguments: Int | int) -> Int:
        """Call this function."""
        return Int(self.builder, self.builder.call(self._function, map(operand, arguments)))

    def intrinsic(self, name: str, result: Any, *arguments: Any) -> Any:
        """Call an LLVM intrinsic on LLVM values."""
        module = self._function.module
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        callee = module.globals.get(name) or ir.Function(module, kind, name)
        return self.builder.call(callee, arguments)

    def any(self, truths: Any) -> Int:
        """Return 1 if a comparison held in some lane, else 0."""
        found = self.intrinsic(
            f"llvm.vector.reduce.or.v{truths.type.count}i1", ir.IntType(1), truths
        )
        return Int(self.builder, self.builder.zext(found, INT))

    def prefetch(self, address: Int, size: int, level: int = 2) -> None:
        """Ask for `size` bytes in this level of the cache. No address can make this fault."""
        hints = INT32(0), INT32(4 - level), INT32(1)  # for reading, locality, data
        for line in range(0, size, CACHE_LINE):
            self.intrinsic("llvm.prefetch.p0", ir.VoidType(), self.pointer(address + line), *hints)

    def leave(self, result: Int | int = 0) -> None:
        """Return from the function."""
        self.builder.ret(operand(result))

    @contextmanager
    def when(self, condition: Int) -> Iterator[None]:
        """Run the body if a truth value holds, or an integer is not zero."""
        if condition.value.type == INT:
            condition = condition.differs(0)
        with self.builder.if_then(condition.value):
            yield

    @contextmanager
    def while_(self, condition: Callable[[], Int]) -> Iterator[None]:
        """Run the body for as long as `condition` holds."""
        body, after = (self._function.append_basic_block() for _ in range(2))
        self.builder.cbranch(condition().value, body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.cbranch(condition().value, body, after)
        self.builder.position_at_end(after)

    @contextmanager
    def loop(self, stop: Int | int, start: Int | int = 0, step: Int | int = 1) -> Iterator[Int]:
        """Run the body for each index of ``range(start, stop, step)``."""
        index = Variable(self, start)
        with self.while_(lambda: index.get() < stop):
            yield index.get()
            index.advance(step)

    def repeat(self, body: Callable[[Int | int], None], stop: Int | int, start: int = 0) -> None:
        """Run a body for each index of a range, which is unrolled if it is known."""
        if isinstance(stop, Int):
            with self.loop(stop, start) as index:
                body(index)
        else:
            for known in range(start, stop):
                body(known)

    @contextmanager
    def covering(self, count: Int, size: int) -> Iterator[Int]:
        """Run the body at the start of each piece of a size. The last overlaps the one before."""
        final = (count - size).at_least(0)
        with self.loop(count, step=size) as index:
            yield index.at_most(final) if size > 1 else index
