"""Runs the embedded server and ends it once it has had no client for a while.

Run as a script in the server's folder: `supervisor.py IDLE_SECONDS flock|portable COMMAND...`. It imports only a
little of the standard library, to start quickly and stay small.
"""

import os
import signal
import subprocess
import sys
import threading
import time

_CONNECTIONS = b"$SYS.REQ.ACCOUNT.PING.CONNZ"


def main(idle_s: float, is_posix: bool, command: list[str]) -> None:
    os.umask(0o077)
    alive = os.open("alive.lock", os.O_WRONLY | os.O_CREAT)
    if is_posix:
        _flock(alive, "LOCK_EX")
        if os.fork():
            os._exit(0)  # so that the starter is left with no child
    server = subprocess.Popen(command, stdout=sys.stderr, pass_fds=[alive] if is_posix else [])
    signal.signal(signal.SIGTERM, lambda *_: server.terminate())
    threading.Thread(target=_exit_with, args=(server,), daemon=True).start()
    try:
        with open("pids", "w") as file:
            file.write(f"{server.pid} {os.getpid()}")
        _tell_starter()
        _wait_until_idle(idle_s, is_posix)
    finally:
        server.terminate()
        time.sleep(30)  # the server's exit ends this process
        server.kill()


def _exit_with(server: "subprocess.Popen[bytes]") -> None:
    server.wait()
    os._exit(0)


def _tell_starter() -> None:
    try:
        os.write(1, b"\n")
    except OSError:  # it was killed meanwhile, and others may be waiting for this server
        return


def _flock(descriptor: int, *flags: str) -> bool:
    import fcntl

    try:
        fcntl.flock(descriptor, sum(getattr(fcntl, flag) for flag in flags))
    except BlockingIOError:
        return False
    return True


def _wait_until_idle(idle_s: float, is_posix: bool) -> None:
    """Returns holding the start lock, if it can. A client that slips in before the exit starts the server again."""
    start_lock = os.open("start.lock", os.O_WRONLY | os.O_CREAT)
    last_id, busy_at = 0, time.monotonic()
    while os.fstat(start_lock).st_nlink:  # else the home was deleted
        time.sleep(min(idle_s / 4, 5))
        if is_posix and not _flock(start_lock, "LOCK_EX", "LOCK_NB"):
            continue
        client_id, others = _look()
        # Client ids count up, so a gap is a client that came and went between two looks.
        if others or client_id != last_id + 1:
            busy_at = time.monotonic()
        last_id = client_id
        if time.monotonic() - busy_at >= idle_s:
            if os.path.exists("ready"):
                os.unlink("ready")
            return
        if is_posix:
            _flock(start_lock, "LOCK_UN")


def _look() -> tuple[int, bool]:
    """This connection's client id, and whether there may be other connections."""
    import json
    import socket

    try:
        with open("address.json") as file:
            address = json.load(file)
        with socket.create_connection(("127.0.0.1", address["port"]), timeout=5) as link, link.makefile("rb") as lines:
            client_id = json.loads(lines.readline()[5:])["client_id"]
            greeting = json.dumps({"auth_token": address["token"], "verbose": False}).encode()
            link.sendall(b"CONNECT %b\r\nSUB _INBOX.idle 1\r\nPUB %b _INBOX.idle 0\r\n\r\n" % (greeting, _CONNECTIONS))
            answer = next((line for line in lines if line.startswith(b"{")), b"")
            return client_id, json.loads(answer)["data"]["num_connections"] > 1
    except (OSError, ValueError, KeyError):
        return 0, True


if __name__ == "__main__":
    main(float(sys.argv[1]), sys.argv[2] == "flock", sys.argv[3:])
