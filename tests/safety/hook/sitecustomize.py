"""Watches every Python process that has this folder on its PYTHONPATH.

Python raises an audit event before the call that it stands for (PEP 578), so what is refused here
never reaches the system.
"""

import json
import os
import socket
import sys

_LOG = os.open(os.environ["BIDS_STEREO_AUDIT_LOG"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
_LOOK_UPS = ("getaddrinfo", "gethostbyname", "gethostbyaddr", "getnameinfo")
_NETWORK = {f"socket.{name}" for name in _LOOK_UPS}
_TARGET = {"os.mkdir": 0, "os.rename": 1, "os.link": 1, "os.symlink": 1}


def _note(kind, what):
    os.write(_LOG, (json.dumps({"pid": os.getpid(), "kind": kind, "what": what}) + "\n").encode())


def _opens_network(event, arguments):
    if event == "socket.__new__":
        # The family is also -1 when an open descriptor is wrapped, as multiprocessing does.
        return arguments[1] not in (socket.AF_UNIX, -1)
    if event in ("socket.connect", "socket.bind", "socket.sendto", "socket.sendmsg"):
        return arguments[0].family != socket.AF_UNIX
    return event in _NETWORK


def _watch(event, arguments):
    if _opens_network(event, arguments):
        frame = sys._getframe(1)
        while frame.f_back and frame.f_globals.get("__name__") == "socket":
            frame = frame.f_back
        _note("network", f"{event} in {frame.f_globals.get('__name__')}.{frame.f_code.co_name}")
        raise PermissionError("The test allows no network.")
    if event in _TARGET or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        path = arguments[_TARGET.get(event, 0)]
        if not isinstance(path, int):
            _note("write", os.path.realpath(os.fsdecode(path)))


sys.addaudithook(_watch)
