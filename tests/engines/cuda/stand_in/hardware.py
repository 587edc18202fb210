"""The stand-in's devices, streams and memory.

Work runs at once, but vector clocks track the order that a real device would guarantee. Any use
of memory that only works because the stand-in is prompt is a `DeviceFault`.
"""

import ctypes
import itertools
import threading
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

# What fresh memory holds: no NaN, which a maximum would hide, but a huge number of either width.
GARBAGE = 0x7B


class DeviceFault(BaseException):
    """What a real device would get wrong. No `Exception`, so that no fallback can swallow it."""


class Launch(NamedTuple):
    kind: str
    name: str
    stream: "Stream"
    nbytes: int


class Machine:
    """Two GPUs, and a record of what was asked of them."""

    def __init__(self):
        self.devices, self.capacity, self.pool_limit = 2, 2**33, 0
        self.reverse_threads = self.flush_subnormals = False
        # Bytes at which allocation fails, though more was reported free.
        self.hidden_limit = None
        # Made a list, it gets each launch's name, instructions, float64 ones and bytes; see ptx.py.
        self.counts = None
        # A block's shared memory on sm_120. The trials are tested with sm_75's, which is the least.
        self.shared_bytes = 99 * 2**10
        self.allocator = MemoryPool().malloc
        self.launches, self.waits, self.late_faults, self.plans = [], 0, [], 0
        self.used, self.peak, self.refused = Counter(), 0, 0
        self.host_clock, self.copies, self.null_streams = Counter(), [], {}
        self.thread, self.lock = threading.local(), threading.RLock()

    @property
    def device(self):
        return getattr(self.thread, "device", 0)

    def stream_stack(self, device):
        null = self.null_streams.get(device) or self.null_streams.setdefault(device, Stream())
        null.device_id = device
        return vars(self.thread).setdefault(f"streams{device}", [null])

    def enqueue(self, kind, name, reads=(), writes=(), stream=None):
        """Note work on allocations, and refuse it if it races with another stream's."""
        stream = stream or get_current_stream()
        with self.lock:
            stream.clock |= self.host_clock
            stream.clock[stream.ptr] += 1
            now = Counter({stream.ptr: stream.clock[stream.ptr]})
            for memory in (*reads, *writes):
                if not memory.device == stream.device_id == self.device:
                    raise DeviceFault(f"{name} on device {self.device} uses device {memory.device}")
                if not (memory.used if memory in writes else memory.written) <= stream.clock:
                    raise DeviceFault(f"{name} races with another stream")
                memory.used = memory.used | now
                if memory in writes:
                    memory.written = now
            nbytes = sum(memory.size for memory in {*reads, *writes})
            self.launches.append(Launch(kind, name, stream, nbytes))
        return now

    def wait_for(self, clock):
        """The host learns that everything up to `clock` is done, copies included."""
        with self.lock:
            self.waits += 1
            self.host_clock |= clock
            due = [copy for copy in self.copies if copy[0] <= self.host_clock]
            self.copies = [copy for copy in self.copies if not copy[0] <= self.host_clock]
        for _, complete in due:
            complete()

    @contextmanager
    def arithmetic(self):
        """No floating-point errors, and on request no subnormals (x86-64 with glibc)."""
        with np.errstate(all="ignore"):
            if not self.flush_subnormals:
                yield
                return
            libm, saved = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
            libm.fegetenv(saved)
            # The last word is MXCSR, and these are its flush-to-zero and denormals-are-zero bits.
            libm.fesetenv((ctypes.c_uint32 * 8)(*saved[:7], saved[7] | 0x8040))
            try:
                yield
            finally:
                libm.fesetenv(saved)

    def names(self, *kinds):
        return [launch.name for launch in self.launches if not kinds or launch.kind in kinds]


_current = SimpleNamespace(machine=None)


def machine():
    return _current.machine


def switch_on():
    _current.machine = Machine()
    return _current.machine


def switch_off():
    _current.machine = None


class Memory:
    """One allocation. As in CuPy's pool, it belongs to the stream that was then current."""

    def __init__(self, size):
        from cupy.cuda.memory import OutOfMemoryError

        self.size, self.machine, self.stream = 0, machine(), get_current_stream()
        self.device = self.machine.device
        # Earlier work of that stream may still be using these bytes.
        self.used = self.written = Counter({self.stream.ptr: self.stream.clock[self.stream.ptr]})
        limit = self.machine.hidden_limit or self.machine.pool_limit or self.machine.capacity
        with self.machine.lock:
            total = self.machine.used[self.device] + size
            if total > limit:
                self.machine.refused += 1
                raise OutOfMemoryError(size, total - size)
            self.size, self.machine.used[self.device] = size, total
            self.machine.peak = max(self.machine.peak, total)

    def __del__(self):
        with self.machine.lock:
            self.machine.used[self.device] -= self.size
            if not self.used <= self.stream.clock | self.machine.host_clock:
                self.machine.late_faults.append("memory was freed while another stream used it")


class MemoryPool:
    def malloc(self, size):
        return Memory(size)

    def free_bytes(self):
        return 0

    def used_bytes(self):
        return machine().used[machine().device]

    total_bytes = used_bytes

    def get_limit(self):
        return machine().pool_limit

    def set_limit(self, size=None, fraction=None):
        machine().pool_limit = size

    def free_all_blocks(self, stream=None):
        pass


def get_allocator():
    return machine().allocator


def set_allocator(allocator=None):
    machine().allocator = allocator


class Device:
    def __init__(self, device=None):
        self.id, self._before = machine().device if device is None else int(device), []

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return self.id == other.id

    def __enter__(self):
        self._before.append(machine().device)
        machine().thread.device = self.id
        return self

    def __exit__(self, *args):
        machine().thread.device = self._before.pop()

    def synchronize(self):
        for stream in {launch.stream for launch in machine().launches}:
            stream.synchronize()

    @property
    def mem_info(self):
        return machine().capacity - machine().used[self.id], machine().capacity

    @property
    def attributes(self):
        return {"MaxSharedMemoryPerBlockOptin": machine().shared_bytes}

    @property
    def compute_capability(self):
        return "120"

    @property
    def pci_bus_id(self):
        return f"0000:{self.id + 1:02}:00.0"


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        self._clock = Counter()

    def synchronize(self):
        machine().wait_for(self._clock)


class Stream:
    _pointers = itertools.count(1)

    def __init__(self, null=False, non_blocking=False, ptds=False, priority=None):
        self.ptr, self.device_id, self.clock = next(self._pointers), machine().device, Counter()

    def __enter__(self):
        if self.device_id != machine().device:
            raise DeviceFault(f"a stream of device {self.device_id} is used on another")
        machine().stream_stack(self.device_id).append(self)
        return self

    def __exit__(self, *args):
        machine().stream_stack(self.device_id).pop()

    def record(self, event=None):
        event = event or Event()
        event._clock = self.clock.copy()
        return event

    def wait_event(self, event):
        self.clock |= event._clock

    def synchronize(self):
        self.record().synchronize()


def get_current_stream(device_id=-1):
    return machine().stream_stack(machine().device if device_id == -1 else device_id)[-1]
