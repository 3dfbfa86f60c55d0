"""Kernels written in Python, and compiled to vector instructions by llvmlite, Numba's binding to LLVM.

A kernel's body runs once, and records what it does instead of doing it. Its arrays arrive as `Pointer`s,
its integers as `Value`s, and its keywords as themselves. So `loop` makes a loop in the machine code,
while Python's own `for` and `if` unroll and specialise. LLVM lowers a vector of any length to whatever
registers the processor has. Nothing checks an index.

Compiling all of a job's kernels this way is quicker than importing Numba, and needs no cache on disk.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from functools import cache, wraps
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_FLOATS = {4: ir.FloatType(), 8: ir.DoubleType()}
_compiling = Lock()
_code: Any = None  # records the kernel that is being compiled


class Value:
    """A 64-bit integer, a float or a vector of floats, in registers. A scalar stands for every lane."""

    def __init__(self, held: Any) -> None:
        self._held = _I64(held) if isinstance(held, int) else held

    @property
    def held(self) -> Any:
        return self._held

    def _combine(self, name: str, other: "Value | int") -> "Value":
        a, b = self.held, _held(other)
        if a.type == _I64:
            return Value(getattr(_code, name)(a, b))
        # `contract` lets a product and a sum become one instruction, and allows no other reordering.
        return Value(getattr(_code, f"f{name}")(_spread(a, b.type), _spread(b, a.type), flags=["contract"]))

    def __add__(self, other: "Value | int") -> "Value":
        return self._combine("add", other)

    def __sub__(self, other: "Value | int") -> "Value":
        return self._combine("sub", other)

    def __mul__(self, other: "Value | int") -> "Value":
        return self._combine("mul", other)

    def __floordiv__(self, step: int) -> "Value":
        return Value(_code.udiv(self.held, _I64(step)))

    def at_most(self, limit: "Value | int") -> "Value":
        return Value(_code.select(_code.icmp_signed("<", self.held, _held(limit)), self.held, _held(limit)))

    def astype(self, dtype: Any) -> "Value":
        return Value(_convert(self.held, _shaped(_scalar(dtype), self.held.type), signed=True))


class Sum(Value):
    """A vector that starts at zero, and that `+=` changes in place, so that it can outlive a loop."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        kind = ir.VectorType(_scalar(dtype), lanes)
        with _code.goto_entry_block():
            self._slot = _code.alloca(kind)
        _code.store(kind(None), self._slot)

    @property
    def held(self) -> Any:
        return _code.load(self._slot)

    def __iadd__(self, term: Value | int) -> "Sum":
        _code.store((self + term).held, self._slot)
        return self


class Pointer:
    """An array's entries by their flat position. `array + i` points further on, as in C."""

    def __init__(self, address: Any, dtype: np.dtype[Any]) -> None:
        self._address, self.dtype = address, dtype

    def __add__(self, offset: Value | int) -> "Pointer":
        return Pointer(_code.gep(self._address, [_held(offset)]), self.dtype)

    def __getitem__(self, offset: Value | int) -> Value:
        entry = _code.load((self + offset)._address, align=1)
        return Value(entry if self.dtype.kind == "f" else _code.sext(entry, _I64))

    def load(self, lanes: int, dtype: Any = None) -> Value:
        """The next entries as floats of this dtype. `lanes` is a power of two, and 1 gives a scalar."""
        stored = _scalar(self.dtype) if lanes == 1 else ir.VectorType(_scalar(self.dtype), lanes)
        entries = _code.load(_code.bitcast(self._address, stored.as_pointer()), align=1)
        wanted = _shaped(_scalar(dtype or self.dtype), stored)
        return Value(_convert(entries, wanted, signed=self.dtype.kind == "i"))

    def store(self, vector: Value) -> None:
        entries = vector.astype(self.dtype).held
        _code.store(entries, _code.bitcast(self._address, entries.type.as_pointer()), align=1)

    def add(self, vector: Value) -> None:
        self.store(self.load(getattr(vector.held.type, "count", 1)) + vector.astype(self.dtype))

    def prefetch(self) -> None:
        """Ask for this cache line to be read into L2. Any address is harmless."""
        byte = ir.IntType(8).as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [byte, _I32, _I32, _I32])
        function = _code.module.declare_intrinsic("llvm.prefetch.p0", fnty=signature)
        _code.call(function, [_code.bitcast(self._address, byte), _I32(0), _I32(2), _I32(1)])


def loop(start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
    """Like `range`, but the body of the `for` runs once, and is recorded as a loop."""
    first, end, before = _held(start), _held(stop), _code.block
    body, after = _code.append_basic_block(), _code.append_basic_block()
    _code.cbranch(_code.icmp_signed("<", first, end), body, after)
    _code.position_at_end(body)
    index = _code.phi(_I64)
    index.add_incoming(first, before)
    yield Value(index)
    following = _code.add(index, _I64(step))
    index.add_incoming(following, _code.block)
    _code.cbranch(_code.icmp_signed("<", following, end), body, after)
    _code.position_at_end(after)


def _held(value: Value | int) -> Any:
    return value.held if isinstance(value, Value) else _I64(value)


def _scalar(dtype: Any) -> Any:
    dtype = np.dtype(dtype)
    return _FLOATS[dtype.itemsize] if dtype.kind == "f" else ir.IntType(8 * dtype.itemsize)


def _shaped(scalar: Any, like: Any) -> Any:
    return ir.VectorType(scalar, like.count) if isinstance(like, ir.VectorType) else scalar


def _spread(held: Any, like: Any) -> Any:
    if isinstance(held.type, ir.VectorType) or not isinstance(like, ir.VectorType):
        return held
    first = _code.insert_element(like(None), held, _I32(0))
    return _code.shuffle_vector(first, first, _shaped(_I32, like)(None))


def _convert(held: Any, floats: Any, signed: bool) -> Any:
    source = getattr(held.type, "element", held.type)
    if isinstance(source, ir.IntType):
        return (_code.sitofp if signed else _code.uitofp)(held, floats)
    return (_code.fpext if source == _FLOATS[4] else _code.fptrunc)(held, floats)


class Processor(NamedTuple):
    name: str
    features: str
    vector_bytes: int
    registers: int


@cache
def processor() -> Processor:
    """This one, unless Numba's variables name another."""
    binding.check_jit_execution()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
    has = features.split(",")
    vector_bytes = 64 if "+avx512f" in has else 32 if "+avx" in has else 16
    many = vector_bytes == 64 or not binding.get_process_triple().startswith("x86")
    return Processor(name or binding.get_host_cpu_name(), features, vector_bytes, 32 if many else 16)


def kernel(body: Callable[..., None]) -> Callable[..., None]:
    """Compile `body` for each choice of dtypes and keywords, at its first call. It runs without the GIL."""
    versions: dict[Any, Any] = {}

    @wraps(body)
    def call(*arguments: Any, **constants: Any) -> None:
        dtypes = tuple(each.dtype if isinstance(each, np.ndarray) else None for each in arguments)
        if (key := (dtypes, *constants.items())) not in versions:
            with _compiling:
                versions[key] = versions.get(key) or _compile(_record(body, dtypes, constants), len(dtypes))
        versions[key](*(each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments))

    return call


def _record(body: Callable[..., None], dtypes: tuple[Any, ...], constants: dict[str, Any]) -> str:
    global _code
    kinds = [_I64 if dtype is None else _scalar(dtype).as_pointer() for dtype in dtypes]
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), kinds), "kernel")
    _code = ir.IRBuilder(function.append_basic_block())
    _code.branch(start := function.append_basic_block())  # the entry block is kept for `Sum`
    _code.position_at_end(start)
    pairs = zip(function.args, dtypes, strict=True)
    body(*(Value(each) if dtype is None else Pointer(each, dtype) for each, dtype in pairs), **constants)
    _code.ret_void()
    return str(function.module)


def _compile(text: str, arguments: int) -> Any:
    name, features, *_ = processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(name, features, jit=True)
    module = binding.parse_assembly(text, binding.create_context())
    passes = binding.create_new_function_pass_manager()
    passes.add_sroa_pass()  # moves each `Sum` into registers
    passes.run(
        module.get_function("kernel"), binding.create_pass_builder(machine, binding.PipelineTuningOptions())
    )
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    function: Any = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(
        engine.get_function_address("kernel")
    )
    function.engine = engine  # which owns the machine code
    return function
