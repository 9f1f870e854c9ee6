"""Having the CPU take subnormal numbers for zero, as XLA does. They are very slow on x86."""

import contextlib
from collections.abc import Iterator

from jaxreflect.backends.native.code import Code, Variable
from jaxreflect.backends.native.machine import Machine
from jaxreflect.backends.native.values import INT32, INT64, Value

_X86_BITS = 0x8040
"""In MXCSR: flush results to zero, and take operands for zero."""

_ARM_BITS = 1 << 24
"""In FPCR: one bit does both."""


def _read_control(code: Code, machine: Machine) -> Value:
    if machine.is_arm:
        return code.emit(INT64, 1, code.calling("llvm.aarch64.get.fpcr", "i64"), state=None)
    cell = Variable(code, INT32, 1)
    code.lines.append(code.calling("llvm.x86.sse.stmxcsr", "void", f"ptr {cell.pointer}"))
    return cell.get()


def _write_control(code: Code, machine: Machine, bits: Value) -> None:
    if machine.is_arm:
        code.lines.append(code.calling("llvm.aarch64.set.fpcr", "void", bits.typed()))
    else:
        cell = Variable(code, INT32, 1, bits)
        code.lines.append(code.calling("llvm.x86.sse.ldmxcsr", "void", f"ptr {cell.pointer}"))


@contextlib.contextmanager
def flushed(code: Code, machine: Machine) -> Iterator[None]:
    """Write code that runs with subnormal numbers flushed, if the CPU is of a kind that can."""
    code.flushes = machine.is_x86 or machine.is_arm
    if not code.flushes:
        yield
        return
    with code.beforehand():
        usual = _read_control(code, machine)
        _write_control(code, machine, usual | (_ARM_BITS if machine.is_arm else _X86_BITS))
    yield
    _write_control(code, machine, usual)
