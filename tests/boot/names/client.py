"""Looks names up through c-ares, and by hand. It prints one line for each step."""

import errno
import select
import socket
import subprocess
import sys

import pycares


def resolve(*names):
    """Asks for all names at once, as an event loop does."""
    channel, results = pycares.Channel(), {}
    for name in names:
        def done(result, error, name=name):
            found = result and sorted(node.addr[0].decode() for node in result.nodes)
            results[name] = found or pycares.errno.errorcode[error]
        channel.getaddrinfo(name, 80, done, type=socket.SOCK_STREAM)
    while len(results) < len(names):
        readable, writable, _ = select.select(*channel.getsock(), [], 60)
        assert readable or writable, "no answer"
        for descriptor in readable:
            channel.process_fd(descriptor, pycares.ARES_SOCKET_BAD)
        for descriptor in writable:
            channel.process_fd(pycares.ARES_SOCKET_BAD, descriptor)
    return [results[name] for name in names]


def reach(address, port):
    with socket.socket() as stream:
        return errno.errorcode.get(stream.connect_ex((address, port)), "connected")


def ask_loudly():
    """A query that carries what it can in its ID, its spelling and its padding."""
    with socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.settimeout(60)
        question = b"\3RaW\3CdN\4TeSt\0\0\1\0\1"
        datagrams.sendto(b"ID\1\0\0\1\0\0\0\0\0\0" + question + b"canary", ("127.0.0.1", 53))
        reply, server = datagrams.recvfrom(512)
    return reply[:2], question in reply, socket.inet_ntoa(reply[-4:]), server


if len(sys.argv) > 1:
    print("child:", reach(sys.argv[1], 80))
    sys.exit()

print("before:", reach("192.0.2.5", 80))
print(*resolve("ares.cdn.test", "files", "alias.test", "absent.cdn.test", "canary.evil.test"))
print("after:", reach("192.0.2.5", 80), reach("192.0.2.5", 81), flush=True)
subprocess.run([sys.executable, "-I", __file__, "192.0.2.5"], check=True)
print("many:", len(resolve("many.cdn.test")[0]), len(socket.gethostbyname_ex("many.cdn.test")[2]))
print("inward:", socket.gethostbyname("inward.cdn.test"), reach("127.0.0.1", 80))
print(*ask_loudly())
