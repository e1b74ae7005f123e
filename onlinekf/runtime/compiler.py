"""A shorter route through numba's compiler, for functions that only kernels call.

numba is built for any Python and for one function at a time. It would optimise and emit each inner function, and again
within each of its callers. Here an inner function is only translated, and is optimised once, within its entry.

All this relies on numba's insides. So each new release is tried first, and any other takes the ordinary route.
"""

import functools
import gc
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba.core import cgutils
from numba.core import typed_passes as typed
from numba.core import untyped_passes as untyped
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.lowering import Lower
from numba.core.typing.templates import builtin_registry


def _callers_first(library: Any) -> list[Any]:
    """A library and all that it reaches, each before those that it calls: the linker drops what is not yet called."""
    finished: dict[Any, None] = {}

    def visit(caller: Any) -> None:
        if caller not in finished:
            for callee in caller._linking_libraries if isinstance(caller, _Part) else ():
                visit(callee)
            finished[caller] = None

    visit(library)
    return list(reversed(finished))


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only put the variables in registers, after which there is far less to copy and to link."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm.create_pass_builder(self._codegen._tm, llvm.create_pipeline_tuning_options(0)))


class _Part(_Library):
    """One function's code. Its callees join it only if an entry calls it."""

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        module, *callees = map(JITCodeLibrary._get_module_for_linking, _callers_first(self))
        module = module.clone()
        for callee in callees:
            module.link_in(callee, preserve=True)
        return module

    @property
    def codegen(self) -> Any:  # after finalising, numba asks for it only to write into the machine code
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _Whole(_Library):
    """An entry's code. numba would optimise it twice, the first time to remove reference counts."""

    def _optimize_final_module(self) -> None:
        builder = self._codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)


class _Remembering:
    """numba's typing context, but a call that has been typed is not tried against every rule again."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._signatures: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        call = function, *arguments, *keywords.items()
        if self._signatures.get(call) is None:
            self._signatures[call] = self._context.resolve_function_type(function, arguments, keywords)
        return self._signatures[call]


_remembering = functools.cache(_Remembering)


class _Lower(Lower):
    def lower_binop(self, result: Any, expression: Any, operator: Any) -> Any:
        """As numba's, which would type the operator afresh."""
        context, builder = self.context, self.builder
        typing = _remembering(context.typing_context)
        function, typed_as = typing.resolve_value_type(operator), self.fndesc.calltypes[expression]
        operands = tuple(
            context.cast(builder, self.loadvar(operand.name), self.typeof(operand.name), kind)
            for operand, kind in zip((expression.lhs, expression.rhs), typed_as.args, strict=True)
        )
        emit = context.get_function(function, typing.resolve_function_type(function, typed_as.args, {}))
        return context.cast(builder, emit(builder, operands), typed_as.return_type, result)

    def alloca_lltype(self, name: str, kind: Any, datamodel: Any = None) -> Any:
        """With no record for a debugger."""
        return cgutils.alloca_once(self.builder, kind, name=name, zfill=False)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed.NativeLowering):
    _name = "onlinekf_lowering"
    lowering_class = _Lower


# Kernels have no closures, generators, `with` blocks, array expressions or reference counts, so need no pass for those.
_PASSES = (
    untyped.TranslateByteCode,
    untyped.FixupArgs,
    untyped.IRProcessing,
    untyped.GenericRewrites,
    untyped.ReconstructSSA,
    typed.NopythonTypeInference,
    typed.PreLowerStripPhis,
    _Lowering,
    typed.NoPythonBackend,
)


class PartCompiler(Compiler):
    """The `pipeline_class` of an inner function."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        gc.collect(0)  # the last function's leavings, so that their memory serves again
        self.state.library = _Part(self.state.targetctx.codegen(), function.__qualname__)
        self.state.typingctx = _remembering(self.state.typingctx)
        return super().compile_extra(function)

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("part")
        for each in _PASSES:
            manager.add_pass(each, each.name())
        manager.finalize()
        return [manager]


class EntryCompiler(Compiler):
    """The `pipeline_class` of an entry."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _ByTypes(dict[Any, Any]):
    """numba's memory of a function's compilations, less the caller's flags, which end each of its keys."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(key[:-1])

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key[:-1], value)


def compile_latest_once() -> None:
    """The function that was registered last is not compiled again for callers that are themselves inlined."""
    builtin_registry.functions[-1]._impl_cache = _ByTypes()
