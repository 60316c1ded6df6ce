"""Turn a kernel into machine code in one piece, for an instruction-set level.

Numba optimises and emits each function that a kernel calls, and then does both again inside the kernel.
Which copy runs then depends on what else the process has compiled, and the copies round differently.
Here those functions stay LLVM IR, and each kernel gets a private copy. This rests on Numba's private names.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from denoise_cli.engine.runtime.instruction_set import Level, highest


@cache
def host_level() -> Level:
    """Numba's view of the processor, which NUMBA_CPU_NAME and NUMBA_ENABLE_AVX can lower."""
    with global_compiler_lock:
        return highest(*cpu_target.target_context.codegen().magic_tuple())


def compile_kernel(dispatcher: Any, signature: tuple[Any, ...], level: Level) -> Any:
    """Nothing is run, so the level may be one that this processor lacks."""
    with _targeting(level):
        collecting = gc.isenabled()
        gc.disable()  # The compiler makes many objects that live long.
        try:
            return dispatcher._compiler.compile(signature, None)
        finally:
            if collecting:
                gc.enable()


def rebuild_kernel(parts: tuple[Any, ...]) -> Any:
    with _targeting(host_level()) as context:
        return CompileResult._rebuild(context, *parts)


@contextmanager
def _targeting(level: Level) -> Iterator[Any]:
    """The lock keeps the functions of a program that imports us out of our code generator."""
    with global_compiler_lock:
        context = cpu_target.target_context
        host_level()
        rtsys.initialize(context)  # Far quicker than loading the whole compiler.
        usual, context._internal_codegen = context._internal_codegen, _Codegen.of(level)
        try:
            yield context
        finally:
            context._internal_codegen = usual


class _Library(JITCodeLibrary):
    """One function and all that it calls. It gets machine code only if Python can call it."""

    _is_callable = False

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # It only unpacks the arguments, and can be longer than the kernel.
            self._is_callable = True
            for function in module.functions:
                if function.name.startswith("_ZN7cpython"):
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        elif module.name == "cfunc_wrapper":  # For C to call one of Numba's own helpers.
            return
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Just enough that reference counts cancel, and that there is little to copy into each caller."""
        module.data_layout = self._codegen._data_layout
        if module.name != "wrapper":
            passes = llvm.create_new_module_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.add_instruction_combine_pass()
            passes.add_refprune_pass()
            passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        if self._is_callable:
            for function in self._final_module.functions:
                if function.linkage == llvm.Linkage.linkonce_odr:
                    function.linkage = "internal"
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._is_callable or self._shared_module is not None:  # The latter was read from a file.
            super()._finalize_final_module()
        else:
            self._finalize_dynamic_globals()
            self._finalized = True


class _Codegen(JITCPUCodegen):
    _library_class = _Library

    @staticmethod
    @cache
    def of(level: Level) -> "_Codegen":
        return _Codegen(level)

    def __init__(self, level: Level) -> None:
        self._level = level
        super().__init__("denoise")

    def _get_host_cpu_name(self) -> str:
        return self._level.cpu

    def _get_host_cpu_features(self) -> str:
        return self._level.features

    def set_env(self, name: str, environment: Any) -> None:
        if self._engine.is_symbol_defined(name):
            super().set_env(name, environment)
