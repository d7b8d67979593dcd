"""Random numbers for kernels, from NumPy's C library.

Numba's `rng.binomial` and the like are ports of these, which give the same numbers and take
seconds to compile. NumPy exports the originals for this use. Only kernels can call them.
"""

import ctypes
from collections.abc import Callable
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LIBRARY = ctypes.CDLL(import_module("numpy.random._generator").__file__)
# Numba's names for NumPy's `bitgen_t`. The last is `next_raw`, which no distribution calls.
_BITGEN_FIELDS = ("state", *(f"fnptr_next_{x}" for x in ("uint64", "uint32", "double", "uint64")))
_BINOMIAL_WORDS = 32  # room for NumPy's `binomial_t`, which has 17


def _from_numpy(name: str) -> Any:
    """The code that calls a C function with a generator's bits and the other arguments."""
    # By name and not by address, so that the machine code can be cached.
    symbol, address = f"ticodm_{name}", ctypes.cast(_LIBRARY[name], ctypes.c_void_p).value
    llvm.add_symbol(symbol, address)

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rng = context.make_helper(builder, signature.args[0], arguments[0])
        bits = context.make_helper(builder, types.npy_bitgen, rng.bit_generator)
        fields = cgutils.pack_array(builder, [getattr(bits, field) for field in _BITGEN_FIELDS])
        values = [cgutils.alloca_once_value(builder, fields), *arguments[1:]]
        returned = context.get_value_type(signature.return_type)
        shape = ir.FunctionType(returned, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), values)

    return call


def _for_kernels(typing: Callable[..., Any]) -> Callable[..., Any]:
    """Callers leave out the first argument, which is Numba's own."""
    return intrinsic(typing)


_normal = _from_numpy("random_standard_normal")
_exponential = _from_numpy("random_standard_exponential")
_poisson = _from_numpy("random_poisson")
_binomial = _from_numpy("random_binomial")


@_for_kernels
def normal(_: Any, rng: Any) -> Any:
    """`rng.standard_normal()`."""
    return types.float64(rng), _normal


@_for_kernels
def exponential(_: Any, rng: Any) -> Any:
    """`rng.standard_exponential()`."""
    return types.float64(rng), _exponential


@_for_kernels
def poisson(_: Any, rng: Any, mean: Any) -> Any:
    """`rng.poisson(mean)`."""
    return types.int64(rng, types.float64), _poisson


@_for_kernels
def binomial(_: Any, rng: Any, trials: Any, chance: Any) -> Any:
    """`rng.binomial(trials, chance)`."""

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.ArrayType(ir.IntType(64), _BINOMIAL_WORDS)
        state = builder.bitcast(cgutils.alloca_once(builder, words), cgutils.int32_t.as_pointer())
        builder.store(cgutils.int32_t(0), state)  # its first field: nothing is set up yet
        bits, trials, chance = arguments
        return _binomial(context, builder, signature, (bits, chance, trials, state))

    return types.int64(rng, types.int64, types.float64), call
