"""Process behaviour that a trusted process must share with plain Linux."""

import ctypes
import mmap
import multiprocessing
import os
import pty
import queue
import resource
import select
import signal
import socket
import subprocess
import sys
import tempfile
import termios
import threading
import time

from cases import attempt, run


def python(code, **options):
    done = subprocess.run([sys.executable, "-S", "-c", code], capture_output=True, **options)
    return done.returncode, done.stdout


def in_child(action):
    child = os.fork()
    if child == 0:
        os._exit(action() or 0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def case_fork_copies_memory():
    data = bytearray(b"parent")
    return in_child(lambda: data.reverse() or 3), data


def case_spawn_and_pipes():
    reader, writer = os.pipe()
    child = os.posix_spawn("/bin/echo", ["echo", "hi"], {}, file_actions=[(os.POSIX_SPAWN_DUP2, writer, 1)])
    missing = attempt(os.posix_spawn, "/missing", ["x"], {})
    return os.waitpid(child, 0)[1], os.read(reader, 9), missing


def case_socket_across_exec():
    server = socket.create_server(("127.0.0.1", 0))
    client = socket.create_connection(server.getsockname())
    code = f"import os; os.write({client.fileno()}, os.environb[b'WORD'])"
    return python(code, pass_fds=[client.fileno()], env={"WORD": "kept"}), server.accept()[0].recv(9)


def case_faults():
    return in_child(lambda: ctypes.string_at(8)), in_child(os.abort)


def case_overflow_on_an_alternate_stack():
    code = "import faulthandler as f; f.enable(1); f._stack_overflow()"
    status, output = python(code)
    return status, output.split(b"\n")[0]


def case_masks():
    caught = []
    signal.signal(signal.SIGUSR1, lambda *_: caught.append("caught"))
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    signal.raise_signal(signal.SIGUSR1)
    before = list(caught), signal.sigpending()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
    return before, caught


def case_stop_and_continue():
    child = os.fork()
    if child == 0:
        signal.raise_signal(signal.SIGSTOP)
        os._exit(4)
    stopped = os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1])
    os.kill(child, signal.SIGCONT)
    return stopped, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def case_terminal():
    child, terminal = pty.fork()
    if child == 0:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        echoes = bool(termios.tcgetattr(0)[3] & termios.ECHO)
        os.write(1, f"{os.tcgetpgrp(0) == os.getpid()} {echoes}".encode())
        time.sleep(60)
    said = os.read(terminal, 99)
    os.write(terminal, b"\x03")
    return said, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def case_passing_a_descriptor():
    (left, right), (reader, writer) = socket.socketpair(), os.pipe()
    socket.send_fds(left, [b"fd"], [writer])
    text, (copy,), _, _ = socket.recv_fds(right, 9, 1)
    os.write(copy, b"through")
    return text, os.read(reader, 9)


def case_shared_anonymous_memory():
    shared = mmap.mmap(-1, 1 << 20)
    in_child(lambda: shared.write(b"child") and 0)
    return shared[:5]


def case_file_mappings():
    with tempfile.NamedTemporaryFile() as file:
        file.write(b"." * 10_000)
        file.flush()
        private = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        private[:4] = b"mine"
        shared = mmap.mmap(file.fileno(), 4096, offset=4096)
        shared[:4] = b"ours"
        shared.flush()
        script = f"head -c 4100 {file.name} | tail -c 4; printf else | dd of={file.name} bs=1 seek=4100 conv=notrunc"
        seen = subprocess.run(script, shell=True, capture_output=True).stdout
        result = seen, shared[:8], private[:4], os.pread(file.fileno(), 4, 0)
        shared.close()
        return result


def case_semaphore_between_processes():
    semaphore = multiprocessing.Semaphore(0)
    child = multiprocessing.Process(target=lambda: (time.sleep(0.2), semaphore.release()))
    child.start()
    acquired = semaphore.acquire(timeout=30)
    child.join()
    return acquired, child.exitcode


def case_threads():
    lock, total = threading.Lock(), [0]

    def add():
        for _ in range(500):
            with lock:
                total[0] += 1

    threads = [threading.Thread(target=add) for _ in range(20)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    return total, lock.acquire(), lock.acquire(timeout=0.01)


def case_library_loaded_for_cancellation():
    libc, thread, result = ctypes.CDLL(None), ctypes.c_void_p(), ctypes.c_ssize_t()
    libc.pthread_create(ctypes.byref(thread), None, libc.pause, None)
    return libc.pthread_cancel(thread), libc.pthread_join(thread, ctypes.byref(result)), result.value


def case_clocks():
    libc, kernel, clock_gettime = ctypes.CDLL(None), (ctypes.c_long * 2)(), 228
    ordered = []
    for clock in (time.CLOCK_REALTIME, time.CLOCK_MONOTONIC, time.CLOCK_BOOTTIME):
        before = time.clock_gettime_ns(clock)
        libc.syscall(clock_gettime, clock, kernel)
        ordered.append(before <= kernel[0] * 10**9 + kernel[1] <= time.clock_gettime_ns(clock))
    libc.gettimeofday(kernel, None)
    return ordered, abs(kernel[0] + kernel[1] / 1e6 - time.time()) < 30, abs(libc.time(None) - time.time()) < 30


def case_large_write():
    data = os.urandom(1 << 20)
    with tempfile.TemporaryFile() as file:
        count = os.write(file.fileno(), data)
        file.seek(0)
        return count, os.read(file.fileno(), 2 << 20) == data


def case_large_read_of_a_device():
    return len(os.read(os.open("/dev/zero", os.O_RDONLY), 1 << 20))


def case_values_of_signals():
    libc, timer, info = ctypes.CDLL(None), ctypes.c_void_p(), (ctypes.c_long * 16)()
    only = (ctypes.c_long * 16)(1 << signal.SIGRTMIN - 1)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGRTMIN])
    libc.timer_create(time.CLOCK_MONOTONIC, (ctypes.c_long * 8)(77, signal.SIGRTMIN), ctypes.byref(timer))
    libc.timer_settime(timer, 0, (ctypes.c_long * 4)(0, 0, 0, 1000), None)
    timed = libc.sigwaitinfo(only, info), info[3]
    libc.sigqueue(os.getpid(), signal.SIGRTMIN, ctypes.c_long(88))
    queued = libc.sigwaitinfo(only, info), info[3]
    return timed, queued, libc.timer_delete(timer), signal.sigtimedwait([signal.SIGRTMIN], 0)


def case_timer_that_starts_a_thread():
    libc, timer, values, sigev_thread = ctypes.CDLL(None), ctypes.c_void_p(), queue.Queue(), 2
    # The thread may still be in the function when this case returns.
    global function
    function = ctypes.CFUNCTYPE(None, ctypes.c_long)(values.put)
    event = (ctypes.c_long * 8)(99, sigev_thread << 32, ctypes.cast(function, ctypes.c_void_p).value)
    libc.timer_create(time.CLOCK_MONOTONIC, event, ctypes.byref(timer))
    libc.timer_settime(timer, 0, (ctypes.c_long * 4)(0, 0, 0, 1000), None)
    return values.get(timeout=30)


def case_capabilities():
    answers = []
    for version in (0x19980330, 0x20080522, 0):
        header, data = (ctypes.c_uint * 2)(version), (ctypes.c_uint * 6)(*[7] * 6)
        answers.append((ctypes.CDLL(None).capget(header, data), header[0], list(data)))
    return answers


def case_one_shot_epoll():
    (reader, writer), poller = os.pipe(), select.epoll()
    poller.register(writer, select.EPOLLOUT | select.EPOLLONESHOT)
    first, second = poller.poll(), poller.poll(0)
    poller.modify(writer, select.EPOLLOUT)
    return [[events for _, events in batch] for batch in (first, second, poller.poll())]


def case_answers_that_are_checked():
    child = os.posix_spawn("/bin/sleep", ["sleep", "60"], {})
    running = os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG)
    os.kill(child, signal.SIGKILL)
    ended = os.waitid(os.P_PID, child, os.WEXITED)
    with tempfile.TemporaryDirectory() as folder:
        for length in (1, 4, 5, 255):
            os.symlink("x" * length, f"{folder}/{'n' * length}")
        links = sorted(len(os.readlink(entry)) for entry in os.scandir(folder))
    usage, limits = resource.getrusage(resource.RUSAGE_CHILDREN), resource.getrlimit(resource.RLIMIT_CORE)
    machine = os.uname().sysname, os.sched_getaffinity(0), os.getpriority(os.PRIO_PROCESS, 0), os.getcwd()
    return running, ended.si_code, ended.si_status, links, usage.ru_utime >= 0, limits, machine


run(globals())
