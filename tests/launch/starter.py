"""Starts `gfmesh` commands by forking, which spares each a second of the same imports.

Usage: starter.py DESCRIPTOR

This process imports what most commands import, and loads no kernel. For each request
on the socket it forks a minder, which forks the command, and reports its id and then its exit code.
`Project.spawn` starts a fresh interpreter only for a test that gives options for one.
"""

import gc
import importlib
import json
import os
import runpy
import signal
import socket
import sys

from launch.compiling import start_numba

#: Of our own, only what `run` imports before its zygote warms up, so as to hide no late kernel.
IMPORTED = (
    *("launch.commands.runs", "launch.runtime.host"),
    *("typer", "jinja2", "pymseed", "matplotlib.figure", "matplotlib.backends.backend_agg"),
)


def serve(requests):
    """Return a request in the process that is to carry it out, or None at the end."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while (received := socket.recv_fds(requests, 1 << 16, 2))[0]:
        output, status = received[1]
        if not os.fork():
            requests.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            if not (pid := os.fork()):
                os.dup2(output, 1)
                os.dup2(output, 2)
                os.close(output)
                os.close(status)
                return json.loads(received[0])
            os.close(output)
            os.write(status, b"%d\n" % pid)
            os.write(status, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            os._exit(0)
        os.close(output)
        os.close(status)
    return None


if __name__ == "__main__":
    for name in IMPORTED:
        importlib.import_module(name)
    start_numba()
    gc.freeze()
    if request := serve(socket.socket(fileno=int(sys.argv[1]))):
        sys.argv[1:], folder, environment = request
        os.chdir(folder)
        sys.path[0] = folder
        os.environ.clear()
        os.environ.update(environment)
        runpy.run_module("launch", run_name="__main__", alter_sys=True)
