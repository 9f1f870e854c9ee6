"""LLVM, which turns the text of a function into code for the CPU that it finds."""

import ctypes
import functools
import itertools
import logging
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

SWITCH = "JAXREFLECT_NATIVE"
DUMP = "JAXREFLECT_DUMP"
"""Names a folder for each kernel's code: the text that LLVM is given, and the assembly."""

_OLDEST_LLVM = 20
"""An older llvmlite may be installed, as each release of numba works with just one of them."""

_log = logging.getLogger("jaxreflect")
_lock = threading.Lock()
_names = itertools.count()


class Linked(NamedTuple):
    """A function of two addresses, and what keeps its code in memory."""

    run: Callable[[int, int], None]
    library: object


class Machine:
    """A compiler for a CPU of this process's kind, by default the one that it runs on."""

    def __init__(self, cpu: str | None = None, features: str | None = None) -> None:
        import llvmlite.binding as llvm

        if llvm.llvm_version_info[0] < _OLDEST_LLVM:
            raise ImportError("native loops need llvmlite 0.45, which numba takes from 0.62 on")
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        features = llvm.get_host_cpu_features().flatten() if features is None else features
        target = llvm.Target.from_triple(llvm.get_process_triple())
        options = {"cpu": cpu or llvm.get_host_cpu_name(), "features": features, "reloc": "pic"}
        self._target = target.create_target_machine(**options, opt=1, codemodel="small")
        # JITLink keeps code beside its constants, and raises an error where it fails. The older
        # linkers abort if a symbol is missing, or if the two come to lie over 2 GB apart.
        self._linker = llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True)
        has = set(features.split(","))
        self.vector_bytes = 64 if "+avx512bw" in has else 32 if "+avx2" in has else 16
        self.is_x86 = self._target.triple.startswith("x86_64")
        self.is_arm = self._target.triple.startswith(("aarch64", "arm64"))

    @functools.lru_cache(maxsize=128)  # noqa: B019
    def compile(self, text: str) -> Linked:
        """Compile a module that defines `run`.

        Raises:
            RuntimeError: If LLVM cannot.
        """
        import llvmlite.binding as llvm

        name = f"kernel{next(_names)}"
        with _lock, llvm.create_context() as context:
            with llvm.parse_assembly(text, context) as module:
                module.triple, module.data_layout = (
                    self._target.triple,
                    str(self._target.target_data),
                )
                module.verify()
                passes = llvm.create_new_module_pass_manager()
                passes.add_sroa_pass()
                passes.add_aggressive_dce_pass()
                passes.add_simplify_cfg_pass()
                passes.run(
                    module, llvm.create_pass_builder(self._target, llvm.PipelineTuningOptions())
                )
                if folder := os.environ.get(DUMP):
                    _dump(Path(folder), name, ll=text, s=self._target.emit_assembly(module.clone()))
                image = self._target.emit_object(module)
            builder = llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
            library = builder.export_symbol("run").link(self._linker, name)
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
        return Linked(signature(library["run"]), library)


def _dump(folder: Path, name: str, **texts: str) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for suffix, text in texts.items():
            (folder / f"{os.getpid()}-{name}.{suffix}").write_text(text)
    except OSError as error:
        _log.warning("%s names a folder that cannot be written: %s", DUMP, error)


@functools.cache
def _own() -> Machine | None:
    # On Windows that linker is not mature.
    if os.name != "posix" or ctypes.sizeof(ctypes.c_void_p) != 8:
        _log.info("XLA takes over, as the native compiler needs a 64-bit Linux or macOS")
        return None
    try:
        return Machine()
    except Exception as error:
        _log.warning("XLA takes over, which is slower, as llvmlite does not load: %r", error)
        return None


def available() -> Machine | None:
    """Return the compiler, unless it is switched off or does not work here."""
    return None if os.environ.get(SWITCH, "").lower() in ("0", "false", "off", "no") else _own()
