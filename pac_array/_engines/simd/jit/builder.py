"""A small language of integers, loops and calls, whose every operation emits LLVM IR.

Every generated function takes and returns 64-bit integers. Addresses are integers too, and all
strides are in bytes. This function adds up `count` integers in memory:

    f = Function(target, arity=2)
    address, count = f.arguments
    total = Variable(f, 0)
    with f.loop(count) as n:
        total.advance(f.load(address + WORD * n))
    f.return_(total.get())

The body of a `with` runs once in Python, to emit the body of the loop or the branch. Instructions
appear in the order in which Python evaluates them. An `Int` is *traced*: its value is not known
until the generated code runs. A Python `int` becomes a constant in that code.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numpy.typing import NDArray

from pac_array._engines.simd.jit.compiler import Symbol
from pac_array._engines.simd.jit.target import Target

INT = ir.IntType(64)
INT32 = ir.IntType(32)
POINTER = ir.PointerType()

# The sizes in bytes of an `INT` and of a cache line.
WORD = 8
CACHE_LINE = 64

# A function has this name until `Function.source` puts the real one in its place.
_UNNAMED = "this kernel"


def _arithmetic(instruction: str) -> Callable[[Int, Int | int], Int]:
    """Return a method for `Int` that emits this LLVM instruction."""

    def apply(a: Int, b: Int | int) -> Int:
        return Int(a.builder, getattr(a.builder, instruction)(a.value, operand(b)))

    return apply


def _comparison(operator: str) -> Callable[[Int, Int | int], Int]:
    """Return a method for `Int` that emits this signed comparison."""

    def apply(a: Int, b: Int | int) -> Int:
        return Int(a.builder, a.builder.icmp_signed(operator, a.value, operand(b)))

    return apply


class Int:
    """A traced 64-bit integer, or the one-bit *truth value* that a comparison gives.

    ``//`` and ``%`` are unsigned, so their operands must not be negative. Truth values combine with
    ``&`` and ``|``. Test equality with `equals` and `differs`, since ``==`` is not traced.
    """

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    __add__ = __radd__ = _arithmetic("add")
    __mul__ = __rmul__ = _arithmetic("mul")
    __sub__ = _arithmetic("sub")
    __floordiv__ = _arithmetic("udiv")
    __mod__ = _arithmetic("urem")
    __and__ = _arithmetic("and_")
    __or__ = _arithmetic("or_")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    equals = _comparison("==")
    differs = _comparison("!=")

    def __neg__(self) -> Int:
        return self * -1

    def __rsub__(self, other: int) -> Int:
        return -self + other

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no truth value; use Function.when")

    def select(self, if_true: Int | int, if_false: Int | int) -> Int:
        """Return `if_true` if this truth value holds, else `if_false`, without a branch."""
        chosen = self.builder.select(self.value, operand(if_true), operand(if_false))
        return Int(self.builder, chosen)

    def select_each(self, if_true: Sequence[Int | int], if_false: Sequence[Int | int]) -> list[Int]:
        """Apply `select` to two sequences of the same length, item by item."""
        return [self.select(*pair) for pair in zip(if_true, if_false, strict=True)]

    def at_most(self, limit: Int | int) -> Int:
        """Return ``min(self, limit)``."""
        return (self < limit).select(self, limit)

    def at_least(self, limit: Int | int) -> Int:
        """Return ``max(self, limit)``."""
        return (self > limit).select(self, limit)


def operand(number: Int | int) -> Any:
    """Return the LLVM value of a traced or a Python integer."""
    return number.value if isinstance(number, Int) else INT(int(number))


class Variable:
    """A mutable integer, which carries a value out of a branch or around a loop."""

    def __init__(self, function: Function, initial: Int | int) -> None:
        self._builder = function.builder
        self._slot = function.slot(INT)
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
        """Count 0, 1, ..., `period` - 1, 0, ... by one step, and return the value from before."""
        before = self.get()
        self.set((before + 1).equals(period).select(0, before + 1))
        return before


class Record:
    """The 64-bit fields of the named tuple `layout`, in memory at `address`.

    Reading an attribute emits a load of that field, each time. ``record[n]`` treats the record as
    the first of an array, so ``record[1].address`` is the first byte after the record.
    """

    def __init__(self, function: Function, layout: Any, address: Int) -> None:
        self._function = function
        self._layout = layout
        self.address = address

    def __getattr__(self, name: str) -> Int:
        return self._function.load(self.field_address(name))

    def field_address(self, name: str) -> Int:
        """Return the address of a field."""
        return self.address + WORD * int(self._layout._fields.index(name))

    def __getitem__(self, index: Int | int) -> Record:
        """Return the record that lies `index` records after this one."""
        address = self.address + index * (WORD * len(self._layout._fields))
        return Record(self._function, self._layout, address)

    def write(self, **fields: Int | int) -> None:
        """Store some of the fields."""
        for name, value in fields.items():
            self._function.store(self.field_address(name), value)


class Function:
    """One function under construction, which takes `arity` integers and returns an integer.

    `builder` is llvmlite's `IRBuilder`, for instructions that have no method here. `callees` lists
    the names of the kernels that this function calls, which must be linked before it.
    """

    def __init__(self, target: Target, arity: int) -> None:
        self.target = target
        self.callees: list[str] = []
        self._function = ir.Function(ir.Module(), ir.FunctionType(INT, [INT] * arity), _UNNAMED)
        self._function.attributes.add("nounwind")  # It throws no exception.
        self.builder = ir.IRBuilder(self._function.append_basic_block())
        self.arguments = [Int(self.builder, argument) for argument in self._function.args]
        # The entry block is kept for the local variables of `slot`.
        body = self._function.append_basic_block()
        self.builder.branch(body)
        self.builder.position_at_end(body)

    def source(self, name: str) -> str:
        """Finish the function, and return its LLVM IR with `name` as its symbol."""
        if not self.builder.block.is_terminated:
            self.return_()
        return str(self._function.module).replace(_UNNAMED, name)

    def slot(self, llvm_type: Any) -> Any:
        """Reserve a local variable, and return an LLVM pointer to it."""
        with self.builder.goto_entry_block():
            return self.builder.alloca(llvm_type)

    def reserve(self, size: int) -> Int:
        """Return the address of `size` bytes on the stack, which start on a cache line."""
        slot = self.slot(ir.ArrayType(ir.IntType(8), size))
        slot.align = CACHE_LINE
        return Int(self.builder, self.builder.ptrtoint(slot, INT))

    def number(self, value: int) -> Int:
        """Return a Python integer as a traced one."""
        return Int(self.builder, operand(value))

    def constant(self, table: NDArray[Any]) -> Int:
        """Embed a copy of `table` in the machine code, and return its address."""
        module = self._function.module
        bytes_type = ir.ArrayType(ir.IntType(8), table.nbytes)
        data = ir.GlobalVariable(module, bytes_type, module.get_unique_name("table"))
        data.initializer = bytes_type(bytearray(table.tobytes()))
        data.global_constant = True
        data.linkage = "private"
        data.align = 16
        return self.freeze(Int(self.builder, self.builder.ptrtoint(data, INT)))

    def pointer(self, address: Int) -> Any:
        """Return `address` as an LLVM pointer."""
        return self.builder.inttoptr(address.value, POINTER)

    def freeze(self, value: Int) -> Int:
        """Return the same value through a `freeze` instruction, which hides how it was computed.

        Otherwise LLVM may repeat that computation inside a loop, to save one register.
        """
        # llvmlite's builder has no method for this instruction, so append it to the basic block.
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
        """Call another generated function, and return its result.

        `address` is either traced, as when it is read from a table, or the `Symbol` that a
        `@compiled` function returned. A symbol is called by its name.
        """
        signature = ir.FunctionType(INT, [INT] * len(arguments))
        if isinstance(address, Int):
            callee = self.builder.inttoptr(address.value, signature.as_pointer())
        else:
            assert isinstance(address, Symbol), "a bare address means nothing in another process"
            if address.name not in self.callees:
                self.callees.append(address.name)
            callee = self._declare(address.name, signature)
        return Int(self.builder, self.builder.call(callee, map(operand, arguments)))

    def _declare(self, name: str, signature: Any) -> Any:
        """Return the external function `name`, which is declared on its first use."""
        module = self._function.module
        return module.globals.get(name) or ir.Function(module, signature, name)

    def recurse(self, *arguments: Int | int) -> Int:
        """Call the function that is under construction, and return its result."""
        return Int(self.builder, self.builder.call(self._function, map(operand, arguments)))

    def intrinsic(self, name: str, result_type: Any, *arguments: Any) -> Any:
        """Call an LLVM intrinsic on LLVM values."""
        signature = ir.FunctionType(result_type, [argument.type for argument in arguments])
        return self.builder.call(self._declare(name, signature), arguments)

    def any(self, truths: Any) -> Int:
        """Return 1 if some lane of `truths`, the result of comparing vectors, is true, else 0."""
        name = f"llvm.vector.reduce.or.v{truths.type.count}i1"
        held = self.intrinsic(name, ir.IntType(1), truths)
        return Int(self.builder, self.builder.zext(held, INT))

    def prefetch(self, address: Int, size: int, level: int = 2) -> None:
        """Prefetch `size` bytes into the cache of `level` 1 or 2. An invalid address is ignored."""
        for_reading = INT32(0)
        locality = INT32(4 - level)  # LLVM's 3 is the first-level cache, and 2 the second.
        is_data = INT32(1)
        for offset in range(0, size, CACHE_LINE):
            pointer = self.pointer(address + offset)
            self.intrinsic(
                "llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, locality, is_data
            )

    def return_(self, result: Int | int = 0) -> None:
        """Emit a return from the function."""
        self.builder.ret(operand(result))

    @contextmanager
    def when(self, condition: Int) -> Iterator[None]:
        """Emit an `if`. `condition` is a truth value, or an integer that holds if it is not 0."""
        if condition.value.type == INT:
            condition = condition.differs(0)
        with self.builder.if_then(condition.value):
            yield

    @contextmanager
    def while_(self, condition: Callable[[], Int]) -> Iterator[None]:
        """Emit a `while` loop. `condition` must return a truth value.

        It is called twice, to emit one test before the body and one at the end of the body.
        """
        body = self._function.append_basic_block()
        after = self._function.append_basic_block()
        self.builder.cbranch(condition().value, body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.cbranch(condition().value, body, after)
        self.builder.position_at_end(after)

    @contextmanager
    def loop(self, stop: Int | int, *, start: Int | int = 0, step: Int | int = 1) -> Iterator[Int]:
        """Emit a loop over ``range(start, stop, step)``, for a positive `step`."""
        index = Variable(self, start)
        with self.while_(lambda: index.get() < stop):
            yield index.get()
            index.advance(step)

    def repeat(self, body: Callable[[Int | int], None], stop: Int | int, *, start: int = 0) -> None:
        """Emit `body` for ``range(start, stop)``: as a loop if `stop` is traced, else unrolled."""
        if isinstance(stop, Int):
            with self.loop(stop=stop, start=start) as index:
                body(index)
        else:
            for constant_index in range(start, stop):
                body(constant_index)

    @contextmanager
    def covering_loop(self, count: Int, size: int) -> Iterator[Int]:
        """Emit a loop that covers ``range(count)`` with spans of `size`, and yield their starts.

        The last span is moved back to end at `count`, so it may overlap the one before. For a count
        of 10 and a size of 4, the starts are 0, 4 and 6. If `count` is below `size`, one span
        starts at 0 and reaches past the end.
        """
        last_start = (count - size).at_least(0)
        with self.loop(count, step=size) as index:
            yield index.at_most(last_start) if size > 1 else index
