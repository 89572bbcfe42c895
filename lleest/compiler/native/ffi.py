"""The handler through which XLA calls any kernel, following `xla/ffi/api/c_api.h`.

A program names its kernel by key, never by address, so one that was stored and loaded elsewhere
fails with a message. Each executable counts as a user of its kernel until XLA destroys it, and only
then may the code be freed.
"""

import ctypes
import functools
import re
import threading
import weakref
from pathlib import Path

import jax

from lleest.compiler.native import host
from lleest.compiler.native.kernel import Kernel

TARGET = "lleest_kernel"

_SLOTS = 16_384
_OLDEST_MINOR = 3  # later minor versions keep these layouts

_HANDLER = """
%Extension=type {{i64,i32,ptr}}
%Version=type {{i64,ptr,i32,i32}}
%Metadata=type {{i64,%Version,i32,i64}}
%List=type {{i64,ptr,i64,ptr,ptr}}
%Attributes=type {{i64,ptr,i64,ptr,ptr,ptr}}
%Frame=type {{i64,ptr,ptr,ptr,i32,%List,%List,%Attributes}}
%Api=type {{i64,ptr,%Version,ptr,[9 x ptr]}}
%Buffer=type {{i64,ptr,i32,ptr,i64,ptr}}
%State=type {{i64,ptr,ptr,i32,ptr,ptr}}
%Error=type {{i64,ptr,ptr,i32}}
%Slot=type {{i64,ptr,i64}}

@slots=global [{slots} x %Slot] zeroinitializer
@type_id=global i64 0
@type_info=global {{i64,ptr,ptr}} {{i64 24,ptr null,ptr @release}}
@unknown=private constant [{unknown_size} x i8] c"{unknown}\\00"
@exhausted=private constant [{exhausted_size} x i8] c"{exhausted}\\00"

define void @release(ptr %slot) {{
  %users=getelementptr %Slot,ptr %slot,i32 0,i32 2
  atomicrmw sub ptr %users,i64 1 seq_cst
  ret void
}}

define internal ptr @api_call(ptr %frame,i32 %number,ptr %arguments) {{
  %api.at=getelementptr %Frame,ptr %frame,i32 0,i32 2
  %api=load ptr,ptr %api.at
  %function.at=getelementptr %Api,ptr %api,i32 0,i32 4,i32 %number
  %function=load ptr,ptr %function.at
  %error=call ptr %function(ptr %arguments)
  ret ptr %error
}}

define internal ptr @fail(ptr %frame,ptr %message,i32 %code) {{
  %arguments=alloca %Error
  %with.message=insertvalue %Error {{i64 28,ptr null,ptr null,i32 0}},ptr %message,2
  %filled=insertvalue %Error %with.message,i32 %code,3
  store %Error %filled,ptr %arguments
  %error=call ptr @api_call(ptr %frame,i32 0,ptr %arguments)
  ret ptr %error
}}

; Function 7 of the API sets the state, and 8 gets it.
define internal ptr @state(ptr %frame,i32 %number,ptr %arguments,ptr %slot) {{
  %context.at=getelementptr %Frame,ptr %frame,i32 0,i32 3
  %context=load ptr,ptr %context.at
  %with.context=insertvalue %State {{i64 48,ptr null,ptr null,i32 0,ptr @type_id,ptr null}},ptr %context,2
  %filled=insertvalue %State %with.context,ptr %slot,5
  store %State %filled,ptr %arguments
  %error=call ptr @api_call(ptr %frame,i32 %number,ptr %arguments)
  ret ptr %error
}}

define internal i1 @answered_metadata(ptr %frame,i64 %state_type) {{
  %extension.at=getelementptr %Frame,ptr %frame,i32 0,i32 1
  %extension=load ptr,ptr %extension.at
  %none=icmp eq ptr %extension,null
  br i1 %none,label %no,label %some
some:
  %kind.at=getelementptr %Extension,ptr %extension,i32 0,i32 1
  %kind=load i32,ptr %kind.at
  %asked=icmp eq i32 %kind,1
  br i1 %asked,label %yes,label %no
yes:
  %metadata.at=getelementptr %Extension,ptr %extension,i32 1
  %metadata=load ptr,ptr %metadata.at
  %version=getelementptr %Metadata,ptr %metadata,i32 0,i32 1
  store %Version {{i64 24,ptr null,i32 0,i32 {minor}}},ptr %version
  %traits=getelementptr %Metadata,ptr %metadata,i32 0,i32 2
  store i32 0,ptr %traits
  %type=getelementptr %Metadata,ptr %metadata,i32 0,i32 3
  store i64 %state_type,ptr %type
  ret i1 true
no:
  ret i1 false
}}

define ptr @instantiate(ptr %frame) {{
  %arguments=alloca %State
  %state_type=load i64,ptr @type_id
  %answered=call i1 @answered_metadata(ptr %frame,i64 %state_type)
  br i1 %answered,label %done,label %read
read:
  %attributes.at=getelementptr %Frame,ptr %frame,i32 0,i32 7,i32 5
  %attributes=load ptr,ptr %attributes.at
  %scalar=load ptr,ptr %attributes
  %key.at.at=getelementptr {{i32,ptr}},ptr %scalar,i32 0,i32 1
  %key.at=load ptr,ptr %key.at.at
  %key=load i64,ptr %key.at
  br label %search
search:
  %k=phi i64 [0,%read],[%next,%other]
  %slot=getelementptr %Slot,ptr @slots,i64 %k
  %own=load atomic i64,ptr %slot seq_cst,align 8
  %same=icmp eq i64 %own,%key
  br i1 %same,label %found,label %other
other:
  %next=add i64 %k,1
  %last=icmp eq i64 %next,{slots}
  br i1 %last,label %missing,label %search
found:
  %users=getelementptr %Slot,ptr %slot,i32 0,i32 2
  atomicrmw add ptr %users,i64 1 seq_cst
  %refused=call ptr @state(ptr %frame,i32 7,ptr %arguments,ptr %slot)
  ret ptr %refused
missing:
  %error=call ptr @fail(ptr %frame,ptr @unknown,i32 5)
  ret ptr %error
done:
  ret ptr null
}}

; Writes where the buffers of a list are, and returns the place after them.
define internal ptr @collect(ptr %list,ptr %target) {{
entry:
  %count.at=getelementptr %List,ptr %list,i32 0,i32 2
  %count=load i64,ptr %count.at
  %buffers.at=getelementptr %List,ptr %list,i32 0,i32 4
  %buffers=load ptr,ptr %buffers.at
  br label %test
test:
  %k=phi i64 [0,%entry],[%next,%copy]
  %place=getelementptr ptr,ptr %target,i64 %k
  %more=icmp slt i64 %k,%count
  br i1 %more,label %copy,label %end
copy:
  %buffer.at=getelementptr ptr,ptr %buffers,i64 %k
  %buffer=load ptr,ptr %buffer.at
  %data.at=getelementptr %Buffer,ptr %buffer,i32 0,i32 3
  %data=load ptr,ptr %data.at
  store ptr %data,ptr %place
  %next=add i64 %k,1
  br label %test
end:
  ret ptr %place
}}

define ptr @execute(ptr %frame) {{
  %arguments=alloca %State
  %control=alloca [2 x i64]
  %answered=call i1 @answered_metadata(ptr %frame,i64 0)
  br i1 %answered,label %done,label %ask
ask:
  %refused=call ptr @state(ptr %frame,i32 8,ptr %arguments,ptr null)
  %given=icmp eq ptr %refused,null
  br i1 %given,label %run,label %refuse
refuse:
  ret ptr %refused
run:
  %slot.at=getelementptr %State,ptr %arguments,i32 0,i32 5
  %slot=load ptr,ptr %slot.at
  %kernel.at=getelementptr %Slot,ptr %slot,i32 0,i32 1
  %kernel=load ptr,ptr %kernel.at
  %inputs=getelementptr %Frame,ptr %frame,i32 0,i32 5
  %outputs=getelementptr %Frame,ptr %frame,i32 0,i32 6
  %inputs.whole=load %List,ptr %inputs
  %outputs.whole=load %List,ptr %outputs
  %inputs.count=extractvalue %List %inputs.whole,2
  %outputs.count=extractvalue %List %outputs.whole,2
  %count=add i64 %inputs.count,%outputs.count
  %pointers=alloca ptr,i64 %count
  %rest=call ptr @collect(ptr %inputs,ptr %pointers)
  call ptr @collect(ptr %outputs,ptr %rest)
  %results=extractvalue %List %outputs.whole,4
  %first=load ptr,ptr %results
  %grid.at=getelementptr %Buffer,ptr %first,i32 0,i32 5
  %grid=load ptr,ptr %grid.at
  store [2 x i64] zeroinitializer,ptr %control
  %status=call i32 %kernel(ptr %pointers,ptr %grid,ptr %control)
  %fine=icmp eq i32 %status,0
  br i1 %fine,label %done,label %short
short:
  %error=call ptr @fail(ptr %frame,ptr @exhausted,i32 8)
  ret ptr %error
done:
  ret ptr null
}}
"""
_MESSAGES = {
    "unknown": "this program's lleest kernel is not in this process; compile the program here",
    "exhausted": "there is not enough memory for the filter's rows",
}


class _Slot(ctypes.Structure):
    _fields_ = (("key", ctypes.c_int64), ("address", ctypes.c_void_p), ("users", ctypes.c_int64))


class Lease:
    """Keeps a kernel callable by its key, for as long as this object or an executable lives."""


class _Registry:
    def __init__(self, minor: int) -> None:
        sizes = {f"{name}_size": len(text) + 1 for name, text in _MESSAGES.items()}
        text = _HANDLER.format(slots=_SLOTS, minor=minor, **_MESSAGES, **sizes)
        self._code = host.MachineCode(text, host.processor())
        self._slots = (_Slot * _SLOTS).from_address(self._code.address("slots"))
        self._held: dict[int, tuple[int, Kernel, weakref.ref[Lease]]] = {}
        self._free, self._lock = list(reversed(range(_SLOTS))), threading.Lock()
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))  # XLA may call it after Python has ended

        def capsules(*names: str) -> dict[str, object]:
            return {n: jax.ffi.pycapsule(ctypes.c_void_p(self._code.address(n))) for n in names}

        jax.local_devices(backend="cpu")  # until it is started, JAX only queues what follows
        jax.ffi.register_ffi_type(TARGET, capsules("type_id", "type_info"))  # type: ignore[arg-type]
        jax.ffi.register_ffi_target(TARGET, capsules("instantiate", "execute"))

    def lease(self, kernel: Kernel) -> Lease:
        with self._lock:
            self._sweep()
            if kernel.key in self._held:
                place, kernel, reference = self._held[kernel.key]
                lease = reference() or Lease()
            else:
                place, lease = self._free.pop(), Lease()
                self._slots[place].address = kernel.address
                self._slots[place].key = kernel.key
            self._held[kernel.key] = place, kernel, weakref.ref(lease)
            return lease

    def _sweep(self) -> None:
        for key, (place, _, lease) in list(self._held.items()):
            if lease() is None and not self._slots[place].users:
                self._slots[place].key = 0
                self._free.append(place)
                del self._held[key]


@functools.cache
def _minor_version() -> int | None:
    header = Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h"
    found = dict(re.findall(r"#define XLA_FFI_API_(M\w+) (\d+)", header.read_text("utf-8")))
    known = found.get("MAJOR") == "0" and int(found["MINOR"]) >= _OLDEST_MINOR
    return int(found["MINOR"]) if known else None


def is_available() -> bool:
    try:
        return _minor_version() is not None
    except OSError:
        return False


_STARTING = threading.Lock()


@functools.cache
def _registry() -> _Registry:
    return _Registry(_minor_version() or 0)


def lease(kernel: Kernel) -> Lease:
    with _STARTING:
        registry = _registry()
    return registry.lease(kernel)
