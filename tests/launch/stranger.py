"""Three sensors that join a lab, written from docs/packets.md and docs/lab-mode.md alone.

Usage: stranger.py HOST PORT. It needs paho-mqtt and msgpack, and nothing of gfmesh.
"""

import hashlib
import struct
import sys
import time
import zlib

import msgpack
import paho.mqtt.client as mqtt

RUN, PRIME, BITS, WINDOW, RATE, GENERATIONS = "lab", 1031, 10, 50, 100.0, 4
NAMES = ["A", "B", "C"]


def sample(source, t):
    return 100 * source + t % 37


def pack(symbols):
    group = max(g for g in range(1, 64) if PRIME**g < 2**64)
    number = width = 0
    for start in range(0, len(symbols), group):
        digits = symbols[start : start + group]
        number |= sum(digit * PRIME**i for i, digit in enumerate(digits)) << width
        width += (PRIME ** len(digits) - 1).bit_length()
    return number.to_bytes((width + 7) // 8, "little")


def digest(source, generation, symbols):
    context = struct.pack("<II", 0, generation) + RUN.encode()
    text = struct.pack("<III", len(context), source, 0) + context
    text += struct.pack(f"<{len(symbols)}I", *symbols)
    number = int.from_bytes(hashlib.blake2b(text, digest_size=16).digest(), "little")
    return [number // PRIME**i % PRIME for i in range(-(-48 // BITS))]


def packet(source, generation):
    symbols = [sample(source, generation * WINDOW + t) for t in range(WINDOW)]
    fields = [1, RUN, 0, generation, NAMES[source], generation, source, pack(symbols)]
    head = msgpack.packb([*fields, pack(digest(source, generation, symbols)), [], bytes(4)])[:-4]
    return head + struct.pack("<I", zlib.crc32(head))


def manifest():
    common = {"first": 0, "length": WINDOW * GENERATIONS, "start_ns": 1_700_000_000 * 10**9}
    scale = {"offset": 512.0, "step": 1.0, "whole": True}
    traces = [
        {"id": f"ZZ.{name}..HHZ", "output_id": f"ZZ.{name}..HHZ", "node": name}
        | {"x": 10.0 * i, "y": 0.0, "mean": 100.0 * i + 18, **common, **scale}
        for i, name in enumerate(NAMES)
    ]
    coding = {"field_kind": "prime", "bits": BITS, "window": WINDOW, "rate": RATE}
    layout = {"samples": WINDOW * GENERATIONS, "traces": traces, "clusters": [[0, 1, 2]]}
    return {"format": 1, "kind": "waveforms", **coding, **layout}


def main(host, port):
    clock = {}

    def on_presence(client, userdata, message):
        presence = msgpack.unpackb(message.payload)
        if presence.get("needs_manifest"):
            client.publish(f"gfmesh/{RUN}/manifest/A", msgpack.packb(manifest()))
        if presence.get("clock") is not None and not clock:
            speed = presence["speed"]
            clock.update(origin=time.monotonic() - presence["clock"] / speed, speed=speed)

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = on_presence
    client.connect(host, port)
    client.subscribe(f"gfmesh/{RUN}/presence/+")
    client.loop_start()
    presence = msgpack.packb({"format": 1, "host": "stranger", "nodes": NAMES, "ready": True})
    while not clock:
        client.publish(f"gfmesh/{RUN}/presence/A", presence)
        time.sleep(0.25)
    for generation in range(GENERATIONS):
        due = clock["origin"] + (generation + 1) * WINDOW / RATE / clock["speed"]
        time.sleep(max(0, due - time.monotonic()))
        for source, name in enumerate(NAMES):
            client.publish(
                f"gfmesh/{RUN}/data/{name}", packet(source, generation)
            ).wait_for_publish()
    client.disconnect()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
