"""Numba's compiler, spared two kinds of work that it would repeat.

Numba compiles a function anew for each constant and each width of integer that it is passed. It
also optimises every helper and turns it into machine code, before it does both again inside each
caller. Together that is nearly half of its time on this project.
"""

from typing import Any

from numba import types
from numba.core import codegen, compiler, registry


class Dispatcher(registry.CPUDispatcher):
    """Compiled callers pass every signed integer as an int64. Inlining still folds constants."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        named = {name: _general(kind) for name, kind in kws.items()}
        return super().get_call_template([*map(_general, args)], named)


class HelperCompiler(compiler.Compiler):
    """Stops at LLVM's intermediate code, which is all that a compiled caller takes."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _ForLinking(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


class _ForLinking(codegen.JITCodeLibrary):
    """A library that is never loaded. So it has no addresses to give, nor variables to set."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return self  # for `set_env`

    def set_env(self, name: str, environment: Any) -> None:
        pass


def _general(kind: Any) -> Any:
    return types.int64 if kind in types.signed_domain else types.unliteral(kind)
