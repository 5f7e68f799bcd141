"""What language runtimes ask of memory and of `/proc/self`, as plain Linux answers it."""

import ctypes
import errno
import fcntl
import mmap
import os
import resource
import select
import signal
import struct
import subprocess
import sys
from ctypes import c_int, c_long, c_size_t, c_void_p

from cases import attempt, run

PAGE = mmap.PAGESIZE
READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE
libc = ctypes.CDLL(None, use_errno=True)
libc.syscall.restype = c_long
libc.pthread_self.restype = c_void_p


def call(number, *args):
    """A raw system call: its result, or the name of its error."""
    result = libc.syscall(c_long(number), *(c_long(it) if isinstance(it, int) else it for it in args))
    return errno.errorcode[ctypes.get_errno()] if result == -1 else result


def map_raw(length, protection=READ_WRITE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, descriptor=-1):
    return call(9, 0, length, protection, flags, descriptor, 0)


def address_of(buffer):
    return c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(buffer)))


def in_child(action):
    """The status of a child that does `action`."""
    if not (child := os.fork()):
        os._exit(action() or 0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def case_a_jit_maps_a_memory_file_twice():
    file = os.memfd_create("code")
    os.ftruncate(file, PAGE)
    code = map_raw(PAGE, mmap.PROT_READ | mmap.PROT_EXEC, mmap.MAP_SHARED, file)
    mmap.mmap(file, PAGE)[:6] = b"\xb8\x2a\0\0\0\xc3"
    return ctypes.CFUNCTYPE(c_int)(code)()


def case_a_memory_file_is_a_file():
    file = os.memfd_create("data")
    seen = [os.write(file, b"a" * 5000), os.pwrite(file, b"end", 9000), os.fstat(file).st_size]
    view, copy = mmap.mmap(file, 9003), mmap.mmap(file, 9003, mmap.MAP_PRIVATE)
    copy[0] = ord("c")
    in_child(lambda: view.__setitem__(4999, ord("b")))
    seen += [os.lseek(file, -2, os.SEEK_CUR), os.read(file, 4), copy[:2], view[:2], os.pread(file, 9, 8999)]
    os.ftruncate(file, 10)
    seen += [in_child(lambda: view[PAGE])]
    os.posix_fallocate(file, 0, 9003)
    return seen + [view[8:12], view[9000:], os.lseek(file, 0, os.SEEK_END)]


def case_seals_and_a_read_only_descriptor():
    file = os.memfd_create("frozen", os.MFD_ALLOW_SEALING)
    os.write(file, b"ice")
    reader = os.open(f"/proc/self/fd/{file}", os.O_RDONLY)
    seen = [os.read(reader, 9), attempt(os.write, reader, b"x"), attempt(mmap.mmap, reader, 3)]
    with mmap.mmap(file, 3):
        seen += [attempt(fcntl.fcntl, file, fcntl.F_ADD_SEALS, fcntl.F_SEAL_WRITE)]
    fcntl.fcntl(file, fcntl.F_ADD_SEALS, fcntl.F_SEAL_WRITE | fcntl.F_SEAL_SHRINK)
    seen += [attempt(os.write, file, b"x"), attempt(os.ftruncate, file, 1), attempt(mmap.mmap, file, 3)]
    plain = os.memfd_create("plain")
    return seen + [fcntl.fcntl(reader, fcntl.F_GET_SEALS), attempt(fcntl.fcntl, plain, fcntl.F_ADD_SEALS, 2)]


def case_an_unlisted_program_inherits_a_memory_file():
    file = os.memfd_create("pipe")
    os.write(file, b"before ")
    subprocess.run(["echo", "after"], stdout=file)
    return os.pread(file, 99, 0)


def case_maps_has_the_stack_and_the_libraries():
    attributes, low, size = ctypes.create_string_buffer(64), c_void_p(), c_size_t()
    error = libc.pthread_getattr_np(c_void_p(libc.pthread_self()), attributes)
    libc.pthread_attr_getstack(attributes, ctypes.byref(low), ctypes.byref(size))
    top = c_void_p.in_dll(libc, "__libc_stack_end").value

    def holder(address):
        for line in open(f"/proc/{os.getpid()}/maps"):
            start, end = (int(it, 16) for it in line.split()[0].split("-"))
            if start <= address < end:
                return line.split()[1:3] + line.split()[5:]

    function = ctypes.cast(libc.getpid, c_void_p).value
    return error, 0 < top - low.value <= size.value, round(size.value / 2**20), holder(top), holder(function)


def case_auxv_and_environ_are_the_programs():
    libc.getauxval.restype = c_long
    pairs = dict(struct.iter_unpack("qq", open("/proc/self/auxv", "rb").read()))
    path = b"PATH=" + os.environb[b"PATH"] in open("/proc/self/environ", "rb").read().split(b"\0")
    return [pairs[key] == libc.getauxval(key) for key in (3, 6, 7, 9, 25, 33)], path


def case_the_stack_grows_to_its_limit():
    def touch(limit, depth):
        resource.setrlimit(resource.RLIMIT_STACK, (limit << 20, resource.RLIM_INFINITY))
        ctypes.memset(c_void_p.in_dll(libc, "__libc_stack_end").value - (depth << 20), 1, 1)

    return [in_child(lambda: touch(*it)) for it in ((8, 7), (8, 9), (64, 60), (64, 65))]


def case_mremap_to_a_fixed_place():
    old, new = map_raw(2 * PAGE), map_raw(4 * PAGE)
    ctypes.memmove(old, b"moved", 5)
    ctypes.memset(new, 1, 4 * PAGE)
    seen = [call(25, old, 2 * PAGE, 2 * PAGE, flags, to) for flags, to in ((2, new), (3, old + PAGE), (3, new + 1))]
    seen += [call(25, old, 2 * PAGE, 3 * PAGE, 3, new) == new, ctypes.string_at(new, 6)]
    return seen + [ctypes.string_at(new + 3 * PAGE - 1, 2), call(149, old, PAGE)]


def case_arguments_that_linux_rejects():
    page, map_32bit = map_raw(PAGE), 0x40
    low = map_raw(PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | map_32bit)
    getrandom, madvise, sigprocmask, set_robust_list = 318, 28, 14, 273
    calls = (getrandom, page, 1, 8), (madvise, page, PAGE, 7), (sigprocmask, 0, 0, 0, 4), (set_robust_list, 0, 8)
    return [call(*it) for it in calls], map_raw(PAGE, flags=mmap.MAP_ANONYMOUS | 4), low < 1 << 31


def case_random_bytes_come_whole():
    return len(os.read(os.open("/dev/urandom", os.O_RDONLY), 3 << 20))


def case_a_robust_lock_outlives_its_owner():
    def lock_in(memory):
        attributes = ctypes.create_string_buffer(8)
        libc.pthread_mutexattr_setpshared(attributes, 1)
        libc.pthread_mutexattr_setrobust(attributes, 1)
        assert libc.pthread_mutex_init(address_of(memory), attributes) == 0
        return address_of(memory)

    def hold_and_die(lock):
        libc.pthread_mutex_lock(lock)
        os.kill(os.getpid(), signal.SIGKILL)

    file = os.open("/opt/lock", os.O_RDWR | os.O_CREAT)
    os.ftruncate(file, PAGE)
    memories = mmap.mmap(-1, PAGE), mmap.mmap(file, PAGE)
    anonymous, in_file = map(lock_in, memories)
    statuses = in_child(lambda: libc.pthread_mutex_lock(anonymous)), in_child(lambda: hold_and_die(in_file))
    return statuses, [errno.errorcode[libc.pthread_mutex_trylock(it)] for it in (anonymous, in_file)]


def case_extended_attributes():
    path = "/dev/shm/marked"
    file = os.open(path, os.O_CREAT)
    os.setxattr(path, "user.a", b"1")
    os.setxattr(file, "user.b", b"2" * 3000)
    seen = [attempt(os.setxattr, path, "user.a", b"", os.XATTR_CREATE), len(os.getxattr(path, "user.b"))]
    os.removexattr(file, "user.a")
    return seen + [os.listxattr(path)]


def case_pid_descriptors():
    child = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    handle = os.pidfd_open(child.pid)
    seen = [os.get_inheritable(handle), select.select([handle], [], [], 0)[0]]
    signal.pidfd_send_signal(handle, signal.SIGKILL)
    return seen + [os.waitid(os.P_PIDFD, handle, os.WEXITED).si_status]


def case_copy_file_range():
    source, target = (os.open(f"/opt/{name}", os.O_RDWR | os.O_CREAT) for name in ("source", "target"))
    os.write(source, b"0123456789")
    return os.copy_file_range(source, target, 4, 3), os.pread(target, 9, 0)


run(globals())
