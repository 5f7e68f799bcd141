"""Turns Xvfb's screen, an XWD file of 32-bit pixels, into a PNG file."""

import struct
import sys
import zlib

data = open(sys.argv[1], "rb").read()
header = struct.unpack(">25I", data[:100])
width, height, stride, start = header[4], header[5], header[12], header[0] + 12 * header[19]
rows = bytearray()
for y in range(height):
    pixels, row = data[start + y * stride :][: 4 * width], bytearray(3 * width)
    row[0::3], row[1::3], row[2::3] = pixels[2::4], pixels[1::4], pixels[0::4]
    rows += b"\0" + row


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


size = struct.pack(">2I5B", width, height, 8, 2, 0, 0, 0)
chunks = chunk(b"IHDR", size) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
open(sys.argv[2], "wb").write(b"\x89PNG\r\n\x1a\n" + chunks)
