"""Usage: mixed.py WORK ADDRESS TCP_PORT UDP_PORT. Talks to echo servers, and checks each answer."""

import os
import random
import select
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

# Seconds. The host may be very busy.
PATIENCE = 120

work, address, tcp_port, udp_port = sys.argv[1:]


def dial():
    return socket.create_connection((address, int(tcp_port)), PATIENCE)


def exchange(seed, rounds=20):
    """Returns how many messages came back whole."""
    noise = random.Random(seed)
    with dial() as stream, stream.makefile("rb") as answers:
        for _ in range(rounds):
            message = noise.randbytes(noise.randrange(1, 20_000))
            stream.sendall(message)
            assert answers.read(len(message)) == message
    return rounds


def epoll():
    """Remote sockets and a local pipe share one epoll instance."""
    streams = [dial() for _ in range(16)]
    ends = [(it.fileno(), it.fileno()) for it in streams] + [os.pipe()]
    whole = 0
    with select.epoll() as watch:
        for reader, _ in ends:
            watch.register(reader, select.EPOLLIN)
        for seed in range(10):
            assert not watch.poll(0), "something is ready before it was sent"
            noise = random.Random(seed)
            awaited = {reader: noise.randbytes(500) for reader, _ in ends}
            for reader, writer in ends:
                assert os.write(writer, awaited[reader]) == 500
            while awaited:
                events = watch.poll(PATIENCE)
                assert events, "nothing became ready"
                for reader, _ in events:
                    part = os.read(reader, 4096)
                    assert part and awaited[reader].startswith(part)
                    awaited[reader] = awaited[reader][len(part) :]
                    if not awaited[reader]:
                        del awaited[reader]
                        whole += 1
    return whole


def udp():
    """Bursts that are small enough for every buffer on the way, so that none may be lost."""
    noise, whole = random.Random(0), 0
    with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.settimeout(PATIENCE)
        datagrams.connect((address, int(udp_port)))
        for _ in range(25):
            burst = [noise.randbytes(noise.randint(1, 1200)) for _ in range(8)]
            for message in burst:
                datagrams.send(message)
            assert [datagrams.recv(2048) for _ in burst] == burst
            whole += len(burst)
    return whole


def threads():
    with ThreadPoolExecutor(4) as pool:
        return sum(pool.map(exchange, range(4)))


def forks():
    """Each child has threads of its own."""
    children = []
    for _ in range(3):
        children.append(os.fork())
        if not children[-1]:
            sys.exit(threads() != 80)
    assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
    return len(children)


def signals():
    """A signal ends a receive that would wait for ever, and the socket works afterwards."""

    class Alarm(Exception):
        pass

    def ring(*_):
        raise Alarm

    signal.signal(signal.SIGALRM, ring)
    with dial() as stream:
        stream.settimeout(None)
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.2)
            stream.recv(1)
        except Alarm:
            stream.sendall(b"!")
            return stream.recv(2).count(b"!")


works = {it.__name__: it for it in [epoll, udp, threads, forks, signals]}
print(work, works[work]())
