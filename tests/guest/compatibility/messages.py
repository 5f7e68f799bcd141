"""Passed descriptors, long datagrams and the rarer parts of sockets, as plain Linux has them."""

import array
import ctypes
import fcntl
import mmap
import os
import select
import struct
import time
from socket import *

from cases import attempt, run

PATIENCE = 30
SIOCATMARK, SIOCGIFCONF, SIOCGIFADDR, SIOCGIFMTU = 0x8905, 0x8912, 0x8915, 0x8921
SO_TIMESTAMPNS = 35
libc = ctypes.CDLL(None, use_errno=True)


def connected(buffer_size=None):
    with socket() as server:
        client = socket()
        if buffer_size:
            server.setsockopt(SOL_SOCKET, SO_RCVBUF, buffer_size)
            client.setsockopt(SOL_SOCKET, SO_SNDBUF, buffer_size)
        server.bind(("127.0.0.1", 0))
        server.listen()
        client.connect(server.getsockname())
        return client, server.accept()[0]


def talking_to_itself():
    it = socket(AF_INET, SOCK_DGRAM)
    it.bind(("127.0.0.1", 0))
    it.connect(it.getsockname())
    return it


def case_a_connection_passes_to_another_process():
    ours, theirs = socketpair()
    if not (child := os.fork()):
        passed = socket(fileno=recv_fds(theirs, 1, 1)[1][0])
        passed.sendall(passed.recv(9).upper())
        os._exit(0)
    client, accepted = connected()
    send_fds(ours, [b"."], [accepted.fileno()])
    accepted.close()
    client.sendall(b"hello")
    return client.recv(9), os.waitpid(child, 0)[1], client.recv(9)


def case_a_memory_file_passes_through_a_pair_and_by_name():
    server = socket(AF_UNIX)
    server.bind("\0display")
    server.listen()
    by_name = socket(AF_UNIX)
    by_name.connect("\0display")
    seen = []
    for sender, receiver in socketpair(), (by_name, server.accept()[0]):
        file = os.memfd_create("picture")
        os.write(file, b"old" * 2000)
        ours = mmap.mmap(file, 6000)
        send_fds(sender, [b"."], [file])
        theirs = mmap.mmap(recv_fds(receiver, 1, 1)[1][0], 6000)
        ours[:3], theirs[3:6] = b"new", b"too"
        seen += [ours[:6], theirs[:9], theirs[-3:]]
    return seen


def case_long_unix_datagrams_stay_whole():
    message, seen = bytes(range(251)) * 800, []
    for kind in SOCK_DGRAM, SOCK_SEQPACKET:
        a, b = socketpair(AF_UNIX, kind)
        seen += [a.send(message), b.recv(1 << 20) == message]
        seen += [os.write(a.fileno(), message), os.read(b.fileno(), 150_000) == message[:150_000]]
        seen += [attempt(a.send, message * 2), attempt(b.recv, 1, MSG_DONTWAIT)]
    return seen


def case_small_buffers_push_back_early():
    client, _accepted = connected(buffer_size=8192)
    client.setblocking(False)
    sent = 0
    while select.select([], [client], [], 1)[1]:
        sent += count if isinstance(count := attempt(client.send, bytes(1 << 20)), int) else 0
    return 0 < sent < 100_000


def case_urgent_data():
    client, accepted = connected()
    at_mark = lambda: struct.unpack("i", fcntl.ioctl(accepted, SIOCATMARK, bytes(4)))[0]
    seen = []
    for _ in range(2):
        client.send(b"ab!", MSG_OOB)
        client.send(b"cd")
        seen += [bool(select.select([], [], [accepted], PATIENCE)[2]), at_mark(), accepted.recv(9), at_mark()]
        seen += [accepted.recv(1, MSG_OOB), accepted.recv(9), select.select([], [], [accepted], 0)[2]]
    return seen


def case_a_multicast_group_is_heard_once_joined():
    group, loopback = "239.1.2.3", inet_aton("127.0.0.1")
    receiver, sender = socket(AF_INET, SOCK_DGRAM), socket(AF_INET, SOCK_DGRAM)
    receiver.bind(("", 5353))
    sender.setsockopt(IPPROTO_IP, IP_MULTICAST_IF, loopback)
    receiver.setsockopt(IPPROTO_IP, IP_ADD_MEMBERSHIP, inet_aton(group) + loopback)
    sender.sendto(b"to all", (group, 5353))
    receiver.settimeout(PATIENCE)
    return receiver.recv(9), receiver.setsockopt(IPPROTO_IP, IP_DROP_MEMBERSHIP, inet_aton(group) + loopback)


def case_interfaces_agree_with_their_list():
    it, room = socket(), array.array("B", bytes(400))
    length = struct.unpack("iP", fcntl.ioctl(it, SIOCGIFCONF, struct.pack("iP", 400, room.buffer_info()[0])))[0]
    listed = [(name.rstrip(b"\0"), inet_ntoa(ip)) for name, ip in struct.iter_unpack("16s4x4s16x", room[: length])]
    ask = lambda request, name: fcntl.ioctl(it, request, struct.pack("40s", name))[16:24]
    agree = all(if_nametoindex(name) == index and if_indextoname(index) == name for index, name in if_nameindex())
    return listed, agree, ask(SIOCGIFADDR, b"eth0"), ask(SIOCGIFMTU, b"lo"), attempt(ask, SIOCGIFMTU, b"none")


def case_time_stamps_in_nanoseconds():
    it = talking_to_itself()
    it.setsockopt(SOL_SOCKET, SO_TIMESTAMPNS, 1)
    before = time.time_ns()
    it.send(b".")
    [(_, kind, stamp)] = it.recvmsg(1, 64)[1]
    seconds, nanoseconds = struct.unpack("qq", stamp)
    return kind, before <= seconds * 10**9 + nanoseconds <= time.time_ns()


def case_bursts_of_datagrams_keep_their_order_and_bounds():
    it, wrong = talking_to_itself(), []
    it.settimeout(PATIENCE)
    it.setsockopt(IPPROTO_IP, IP_RECVTOS, 1)
    for burst in range(12):
        sent = [bytes([burst, number]) * (600 if number % 19 else 7) for number in range(40)]
        for datagram in sent:
            it.send(datagram)
        wrong += [datagram[:2] for datagram in sent if it.recv(2000) != datagram]
    it.send(b"abcdef")
    peeks = it.recvmsg(2, 64, MSG_PEEK)[:3], it.recvmsg(9, 0, MSG_PEEK)[:3]
    last = it.recv(9)
    it.setblocking(False)
    return wrong, peeks, last, attempt(it.recv, 9), attempt(it.send, bytes(70000))


def case_a_refusal_ends_a_burst_of_datagrams():
    receiver, sender = talking_to_itself(), socket(AF_INET, SOCK_DGRAM)
    sender.connect(receiver.getsockname())
    receiver.connect(sender.getsockname())
    sent = [sender.send(b".") for _ in range(3)], [receiver.recv(9) for _ in range(3)]
    receiver.close()
    # A question to the comm VM, which comes after the close.
    sender.getsockname()
    sender.send(b".")
    waiter = select.poll()
    waiter.register(sender, 0)
    events = [it for _, it in waiter.poll(PATIENCE * 1000)]
    return sent, events, attempt(sender.send, b"."), attempt(sender.send, b".")


def case_an_epoll_follows_its_changes_and_can_be_polled():
    (client, accepted), epoll, seen = connected(), select.epoll(), []
    epoll.register(client, select.EPOLLIN)
    for events in select.EPOLLOUT, select.EPOLLIN, None, select.EPOLLOUT:
        epoll.unregister(client) if events is None else attempt(epoll.modify, client, events)
        seen += [attempt(epoll.register, client, events or 0), [it for _, it in epoll.poll(0)]]
        seen.append(bool(select.select([epoll], [], [], 0)[0]))
    epoll.modify(client, select.EPOLLIN)
    accepted.send(b".")
    return seen, [it for _, it in epoll.poll(PATIENCE)]


def case_the_raw_clock_agrees_with_the_system_call():
    SYS_CLOCK_GETTIME, now = 228, (ctypes.c_long * 2)()
    before = time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW)
    libc.syscall(SYS_CLOCK_GETTIME, time.CLOCK_MONOTONIC_RAW, now)
    return before <= now[0] * 10**9 + now[1] <= time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW)


def case_recvmmsg_ends_when_its_time_is_up():
    it, timeout = talking_to_itself(), (ctypes.c_long * 2)(0, 1)
    it.send(b".")
    return libc.recvmmsg(it.fileno(), ctypes.create_string_buffer(128), 2, 0, timeout), list(timeout)


run(globals())
