"""A Numba compiler that makes machine code only for the kernel that Python calls.

Numba optimises every function, its own `np.zeros` included, and turns it into machine code. It then
links the function into each caller and does both again, and only the outermost copy ever runs.
Here the inner ones stop before those steps.

This overrides private methods, so other releases of Numba get its own compiler, which is slower.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import errors
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.targetconfig import ConfigStack

_TESTED_RELEASES = {(0, 68)}
_NO_COLOURS = SimpleNamespace(
    code=str, errmsg=str, filename=str, indicate=str, highlight=str, reset=str
)
# How Numba's symbols begin.
_ENVIRONMENT, _PYTHON_WRAPPER = "_ZN08NumbaEnv", "_ZN7cpython"


def compiler_class() -> type:
    """The `pipeline_class` of every kernel."""
    return _LinkingCompiler if numba.version_info.short in _TESTED_RELEASES else Compiler


class _LinkingCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        # Numba holds its compiler lock here, so no other thread compiles with these.
        with (
            _replaced(self.state.targetctx.codegen(), "_library_class", _Library),
            # Each overload that does not match makes an error, and sets up a terminal to colour it.
            _replaced(errors, "_termcolor_inst", _NO_COLOURS),
            _without_collecting(),
        ):
            return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        stack = ConfigStack()._stk
        stack.push(_CallersFlags(stack.pop()))
        return super().define_pipelines()


class _CallersFlags(Flags):
    """The flags as a callee sees them. They key each of the thousands of overloads looked up."""

    __slots__ = ("_listed",)

    def __init__(self: Any, flags: Flags) -> None:
        super().__init__(flags)
        # The same for outer and inner kernels, or a callee would be compiled for each.
        self.no_cpython_wrapper, self.release_gil = True, False
        self._listed = super().values()

    def values(self) -> Any:
        return self._listed

    def copy(self) -> Flags:
        return Flags(self)


class _Library(JITCodeLibrary):
    def _optimize_functions(self, ll_module: Any) -> None:
        """Only what it takes to drop needless reference counts. The final module gets the rest."""
        ll_module.data_layout = self._codegen._data_layout
        flags = ConfigStack.top_or_none()
        if flags and flags.fastmath:  # these loops vectorise badly without Numba's own passes
            for function in ll_module.functions:
                if not (function.is_declaration or function.name.startswith(_PYTHON_WRAPPER)):
                    passes, builder = self._codegen._function_pass_manager()
                    passes.run(function, builder)
            return
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(ll_module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        module = self._final_module
        names = [each.name for each in module.global_variables]
        environments = [name for name in names if name.startswith(_ENVIRONMENT)]
        if not environments or any(f.name.startswith(_PYTHON_WRAPPER) for f in module.functions):
            super()._optimize_final_module()
            return
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        self._shared_module = module
        # Numba goes on to store the function's environment, so that alone needs an address.
        stub = "\n".join(f'@"{name}" = common global i8* null' for name in environments)
        self._final_module = llvm.parse_assembly(stub)


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    previous = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, previous)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes many objects and little garbage, so leave them to a full collection."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            if not gc.get_freeze_count():  # these two age every object without a walk
                gc.freeze()
                gc.unfreeze()
            gc.enable()
