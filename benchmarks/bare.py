"""One process that passes an agent's messages through plain pyzmq, and computes nothing."""

import json
import sys
import time

import zmq

name, folder, rounds = sys.argv[1], sys.argv[2], int(sys.argv[3])
plan = json.load(sys.stdin)
context = zmq.Context()
publisher = context.socket(zmq.XPUB)
publisher.curve_server, publisher.curve_secretkey = 1, plan["secret"].encode()
publisher.bind(f"ipc://{folder}/{name}")
inputs = []
for peer, key in plan["hears"].items():
    inputs.append(socket := context.socket(zmq.SUB))
    socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
    socket.curve_serverkey = key.encode()
    socket.subscribe(f"{name}\0")
    socket.connect(f"ipc://{folder}/{peer}")
frames = [f"{peer}\0".encode().ljust(size) for peer, size in plan["tells"].items()]
for _ in frames:
    publisher.recv()

times = []
for number in range(rounds):
    if number or not plan["opens"]:
        for socket in inputs:
            socket.recv()
    times.append(time.monotonic())
    for frame in frames:
        publisher.send(frame)
print(json.dumps(times))
context.destroy(linger=1000)
