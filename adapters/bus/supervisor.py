"""Runs the embedded server and ends it once it has had no client for a while.

Run as a script in the server's folder: `supervisor.py IDLE_SECONDS COMMAND...`. It imports only a little of the
standard library, to start quickly and stay small.
"""

import fcntl
import os
import signal
import sys
import time

_CONNECTIONS = b"$SYS.REQ.ACCOUNT.PING.CONNZ"


def main(idle_s: float, command: list[str]) -> None:
    os.umask(0o077)
    alive = os.open("alive.lock", os.O_WRONLY | os.O_CREAT)
    fcntl.flock(alive, fcntl.LOCK_EX)
    os.set_inheritable(alive, True)
    reading, writing = os.pipe()
    if os.fork():
        os.close(writing)
        os.read(reading, 1)  # the starter waits for this process, and so for the pids to be written
        os._exit(0)
    server = os.posix_spawn(command[0], command, os.environ)
    signal.signal(signal.SIGTERM, lambda *_: os.kill(server, signal.SIGTERM))
    signal.signal(signal.SIGCHLD, lambda *_: _exit_if_ended(server))
    try:
        _exit_if_ended(server)
        with open("pids", "w") as file:
            file.write(f"{server} {os.getpid()}")
        os.close(writing)
        _wait_until_idle(idle_s)
    finally:
        os.kill(server, signal.SIGTERM)
        time.sleep(30)  # the server's exit ends this process
        os.kill(server, signal.SIGKILL)


def _exit_if_ended(server: int) -> None:
    if os.waitpid(server, os.WNOHANG)[0]:
        os._exit(0)


def _wait_until_idle(idle_s: float) -> None:
    """Returns holding the start lock. A client that slips in before the exit starts the server again."""
    start_lock = os.open("start.lock", os.O_WRONLY | os.O_CREAT)
    last_id, busy_at = 0, time.monotonic()
    while os.fstat(start_lock).st_nlink:  # else the home was deleted
        time.sleep(min(idle_s / 4, 5))
        try:
            fcntl.flock(start_lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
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
        fcntl.flock(start_lock, fcntl.LOCK_UN)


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
    main(float(sys.argv[1]), sys.argv[2:])
