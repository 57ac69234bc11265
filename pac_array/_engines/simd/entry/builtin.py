"""`Builtin`, the base of a generated function that Python calls directly. This emits code.

A built-in first checks its arguments. If one is not what the built-in was made for, the built-in
*declines*: it returns None, and Python takes a more general route. A built-in raises no error but
`MemoryError`. `require` and `decline` release nothing, so a built-in that declines after allocating
must first drop its references. This example returns a new array of the shape of its argument:

    f = Builtin(target, parameters=1)
    float64 = f.load(f.table)
    x = f.checked_array(f.objects[0], ndim=2, dtype=float64)
    f.return_(f.new_array(x.ndim, x.shape, float64).object)

A Python object is represented by its address. The caller keeps the arguments alive during the call.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from pac_array._engines.simd.entry.cpython import (
    C_CONTIGUOUS,
    HEADER_BYTES,
    WRITEABLE,
    ArrayFields,
    Interpreter,
)
from pac_array._engines.simd.jit.builder import WORD, Function, Int, Record, Variable
from pac_array._engines.simd.jit.target import Target

# A built-in lets other Python threads run if its work takes longer than this. Releasing the GIL
# costs some tens of nanoseconds if no thread wants it, and otherwise up to 5 ms to get it back.
RELEASING_NANOSECONDS = 5000

_ERROR = 0  # A built-in returns this address if an exception has been set.
_LOW_HALF = 0xFFFFFFFF


class ArrayObject:
    """A NumPy array at the address `object`. The constructor emits the loads of its fields.

    `data` is the first element's address. `shape` and `strides` are addresses of `ndim` words.
    """

    def __init__(self, f: Function, address: Int) -> None:
        fields = Record(f, ArrayFields, address + HEADER_BYTES)
        self._f = f
        self.object = address
        self.data = fields.data
        self.ndim = fields.ndim & _LOW_HALF
        self.shape = fields.shape
        self.strides = fields.strides
        self.dtype = fields.dtype
        self.is_c_contiguous = (fields.flags & C_CONTIGUOUS).differs(0)
        self.is_writeable = (fields.flags & WRITEABLE).differs(0)

    def length(self, axis: Int | int) -> Int:
        """Read the length of an axis."""
        return self._f.load(self.shape + WORD * axis)

    def stride(self, axis: Int | int) -> Int:
        """Read the stride of an axis, in bytes."""
        return self._f.load(self.strides + WORD * axis)

    def span(self, item_bytes: Int | int) -> "Span":
        """Return the range of memory that holds the array, which must not be empty."""
        low = Variable(self._f, self.data)
        high = Variable(self._f, self.data + item_bytes)
        with self._f.loop(self.ndim) as axis:
            reach = (self.length(axis) - 1) * self.stride(axis)
            low.advance(reach.at_most(0))
            high.advance(reach.at_least(0))
        return Span(low.get(), high.get())


class Span(NamedTuple):
    """The addresses from `low` up to `high`."""

    low: Int
    high: Int

    def is_apart_from(self, other: "Span") -> Int:
        """Return the truth value of the two ranges having no address in common."""
        return (self.high <= other.low) | (other.high <= self.low)


class Builtin(Function):
    """A function under construction, which takes `parameters` Python objects by position.

    `objects` are those arguments, and `table` is the address of the table that was given to
    `make_builtin`. The function must return a reference that it owns: the result of `new_array`, or
    an object that it has passed to `add_reference`.
    """

    def __init__(self, target: Target, parameters: int) -> None:
        super().__init__(target, arity=3)
        context, objects, count = self.arguments
        words = ArrayObject(self, context).data
        self.interpreter = Record(self, Interpreter, self.load(words))
        self.table = self.load(words + WORD)

        self._declining = self.builder.append_basic_block()
        with self.builder.goto_block(self._declining):
            self.decline()
        self.require(count.equals(parameters))
        self.objects = [self.load(objects + WORD * n) for n in range(parameters)]

    def decline(self) -> None:
        """Return None."""
        self.return_(self.add_reference(self.interpreter.none))

    def require(self, condition: Int) -> None:
        """Decline unless the truth value `condition` holds."""
        going_on = self.builder.append_basic_block()
        self.builder.cbranch(condition.value, going_on, self._declining)
        self.builder.position_at_end(going_on)

    def require_equal(self, first: Int, second: Int, count: Int) -> None:
        """Decline unless the `count` words at two addresses are the same."""
        with self.loop(WORD * count, step=WORD) as offset:
            self.require(self.load(first + offset).equals(self.load(second + offset)))

    def is_none(self, address: Int) -> Int:
        """Return the truth value of an object being None."""
        return address.equals(self.interpreter.none)

    def add_reference(self, address: Int) -> Int:
        """Count one more reference to an object, and return the object."""
        self.call(self.interpreter.Py_IncRef, address)
        return address

    def drop_reference(self, address: Int) -> None:
        """Give up a reference that this function owns. The address 0 is ignored."""
        self.call(self.interpreter.Py_DecRef, address)

    def checked_array(self, address: Int, ndim: Int | int, dtype: Int) -> ArrayObject:
        """Decline unless an object is an `ndarray`, not a subclass, of this `ndim` and `dtype`."""
        object_type = self.load(address + HEADER_BYTES - WORD)
        self.require(object_type.equals(self.interpreter.ndarray))
        array = ArrayObject(self, address)
        self.require(array.ndim.equals(ndim))
        with self.when(array.dtype.differs(dtype)):  # An unpickled array has its own dtype object.
            is_equal = self.call(self.interpreter.PyArray_EquivTypes, array.dtype, dtype)
            self.require((is_equal & 0xFF).differs(0))  # That function returns one byte.
        return array

    def new_array(self, ndim: Int | int, shape: Int, dtype: Int) -> ArrayObject:
        """Allocate an array in C order, or return with `MemoryError`. `shape` is an address."""
        fortran_order = 0
        self.add_reference(dtype)  # `PyArray_Empty` takes over a reference.
        address = self.call(self.interpreter.PyArray_Empty, ndim, shape, dtype, fortran_order)
        with self.when(address.equals(0)):
            self.return_(_ERROR)
        return ArrayObject(self, address)

    @contextmanager
    def scratch(self, owned: Int) -> Iterator[Int]:
        """Borrow `SCRATCH_BYTES` of memory for the body, which must not return. Yield the address.

        If there is no such memory, drop the reference `owned` and return with `MemoryError`.
        """
        interpreter = self.interpreter
        argument = self.reserve(WORD)

        def call_object(function: Int, argument_count: int) -> Int:
            keywords = 0
            vectorcall = interpreter.PyObject_Vectorcall
            return self.call(vectorcall, function, argument, argument_count, keywords)

        buffer = Variable(self, call_object(interpreter.take_scratch, 0))
        with self.when(buffer.get().equals(0)):  # No scratch is idle.
            self.call(interpreter.PyErr_Clear)
            buffer.set(call_object(interpreter.new_scratch, 0))
            with self.when(buffer.get().equals(0)):
                self.drop_reference(owned)
                self.return_(_ERROR)
        number = self.call(interpreter.PyObject_GetAttr, buffer.get(), interpreter.address_name)
        address = self.call(interpreter.PyLong_AsSize_t, number)
        self.drop_reference(number)

        yield address

        self.store(argument, buffer.get())
        appended = call_object(interpreter.restore_scratch, 1)
        with self.when(appended.equals(0)):  # The pool could not grow, so the scratch is freed.
            self.call(interpreter.PyErr_Clear)
        self.drop_reference(appended)
        self.drop_reference(buffer.get())

    @contextmanager
    def without_gil(self, condition: Int) -> Iterator[None]:
        """Release the GIL around the body, if the truth value `condition` holds.

        The body must not return, and must touch no Python object. That includes the `length` and
        `stride` of an array, which another thread could then change.
        """
        thread = Variable(self, 0)
        with self.when(condition):
            thread.set(self.call(self.interpreter.PyEval_SaveThread))
        yield
        with self.when(condition):
            self.call(self.interpreter.PyEval_RestoreThread, thread.get())
