"""Usage: peers.py COMMAND...

Runs COMMAND beside a TCP server at 127.0.0.7:8000 and a name server. Every name is an alias there, for
127.0.0.6 if it holds "unused" and else for the TCP server.
"""

import socket
import subprocess
import sys
import threading

TYPE_A = b"\0\1"
# Each record: a pointer to a name, its type, class, lifetime, and its data with their length.
ALIAS = b"\xc0\x0c\0\5\0\1\0\0\0\1\0\6\3cdn\xc0\x0c"
ADDRESS = b"\3cdn\xc0\x0c\0\1\0\1\0\0\0\1\0\4\x7f\0\0"


def answer(server: socket.socket) -> None:
    while True:
        query, client = server.recvfrom(512)
        last_byte = b"\6" if b"unused" in query else b"\7"
        records = [ALIAS, ADDRESS + last_byte] if query[-4:-2] == TYPE_A else []
        header = query[:2] + b"\x81\x80\0\1\0" + bytes([len(records)]) + b"\0\0\0\0"
        server.sendto(header + query[12:] + b"".join(records), client)


names = socket.socket(type=socket.SOCK_DGRAM)
names.bind(("127.0.0.1", 53))
threading.Thread(target=answer, args=[names], daemon=True).start()
with socket.create_server(("127.0.0.7", 8000)):
    sys.exit(subprocess.run(sys.argv[1:], timeout=200).returncode)
