"""Real nats-servers on loopback that a test can kill, and a proxy that loses acknowledgements."""

import json
import os
import re
import secrets
import socket
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from backtape.adapters.bus.embedded import embedded_processes, server_binary

NATS_CONF = Path(__file__).parents[2] / "nats.conf"


def free_ports(count):
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports


def wait_for(condition, what, limit_s=60, every_s=0.01):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(every_s)
    return value


def has_ended(process):
    """A process shows as a zombie once its first thread ends, but holds its ports and locks until the last one does."""
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1
    return True


def kill_embedded(home):
    """kill -9 of this home's embedded server."""
    server = embedded_processes(home)[0]
    server.kill()
    wait_for(lambda: has_ended(server), "the embedded server to die")


class Server:
    """`with Server(tmp_path) as server:` boots the project's nats.conf. `config` replaces that file's text."""

    def __init__(self, folder, *, store_limit_bytes=None, extra="", config=None, token=None, port=None):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = port or free_ports(1)[0]
        self.token = token or f"t{secrets.token_hex(8)}"
        self.store_limit_bytes = store_limit_bytes  # may be changed before a restart
        self.process = None
        self._text = (NATS_CONF.read_text() if config is None else config) + "\n" + extra

    @property
    def url(self):
        return f"nats://{self.token}@127.0.0.1:{self.port}"

    def start(self):
        limit = f"\n  max_file_store: {self.store_limit_bytes}" if self.store_limit_bytes else ""
        (self.folder / "nats.conf").write_text(self._text.replace("jetstream {", "jetstream {" + limit))
        with (self.folder / "server.log").open("ab") as log:
            self.process = subprocess.Popen(
                [server_binary(), "-c", "nats.conf", "--addr", "127.0.0.1", "--port", str(self.port)],
                cwd=self.folder,
                env=os.environ | {"NATS_TOKEN": self.token},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            wait_for(self._accepts, "nats-server to start")
        except BaseException:
            self.kill()
            raise
        return self

    def kill(self):
        """kill -9."""
        self.process.kill()
        self.process.wait()

    def restart(self):
        self.kill()
        self.start()

    def ask(self, subject):
        """One JetStream API request, without Backtape's client. Empty if nothing answers."""
        greeting = json.dumps({"auth_token": self.token, "verbose": False})
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), timeout=0.5) as link:
            inbox = f"_INBOX.{secrets.token_hex(8)}"
            link.sendall(f"CONNECT {greeting}\r\nSUB {inbox} 1\r\nPUB {subject} {inbox} 0\r\n\r\n".encode())
            with link.makefile("rb") as lines:
                return json.loads(next((line for line in lines if line.startswith(b"{")), "{}"))
        return {}

    def _accepts(self):
        assert self.process.poll() is None, (self.folder / "server.log").read_text()
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), timeout=5) as link:
            return link.recv(4) == b"INFO"
        return False

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class Cluster:
    """`with Cluster(tmp_path) as cluster:` is three nodes. Set BACKTAPE_NATS_REPLICAS=3 before the first connect."""

    def __init__(self, folder, extra=""):
        ports, token, names = free_ports(6), f"t{secrets.token_hex(8)}", ("n0", "n1", "n2")
        routes = dict(zip(names, ports[3:], strict=True))
        self.nodes = {
            name: Server(
                Path(folder) / name,
                port=port,
                token=token,
                extra=f"{extra}\nserver_name: {name}\n"
                f'cluster {{ name: test, listen: "127.0.0.1:{routes[name]}", {self._routes(name, routes)} }}',
            )
            for name, port in zip(names, ports[:3], strict=True)
        }

    def _routes(self, name, ports):
        return f"routes: {json.dumps([f'nats://127.0.0.1:{port}' for port in ports.values()])}"

    @property
    def url(self):
        return ",".join(node.url for node in self.nodes.values())

    def living(self):
        return [node for node in self.nodes.values() if node.process and node.process.poll() is None]

    def leader(self, stream="BACKTAPE_RUNS"):
        def find():
            info = self.living()[0].ask(f"$JS.API.STREAM.INFO.{stream}")
            node = self.nodes.get(info.get("cluster", {}).get("leader"))
            return node if node in self.living() else None

        return wait_for(find, f"a leader of {stream}")

    def kill_leader(self, stream="BACKTAPE_RUNS"):
        """Returns the node, which can be started again."""
        node = self.leader(stream)
        node.kill()
        return node

    def __enter__(self):
        try:
            for node in self.nodes.values():
                node.start()
            logs = [node.folder / "server.log" for node in self.nodes.values()]
            wait_for(lambda: all(re.search("metadata (group )?leader", log.read_text()) for log in logs), "the cluster")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.living():
            node.kill()


class AckLosingProxy:
    """`with AckLosingProxy(server) as proxy:` relays `proxy.url` to the server, on threads of its own."""

    def __init__(self, server):
        self.swallowed = 0
        self._server = server
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"nats://{server.token}@127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets = []
        self._plan = None

    def swallow_next_ack(self, stream="BACKTAPE_RUNS", *, skip=0, hang_up=True, meanwhile=None):
        """Loses one acknowledgement of a write that landed, after letting `skip` through.

        The connection is then cut, unless `hang_up` is false. `meanwhile` is called before the client can notice.
        """
        self._plan = [b'{"stream":"%b","seq":' % stream.encode(), skip, hang_up, meanwhile]

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    upstream = socket.create_connection(("127.0.0.1", self._server.port))
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, upstream]
                for end in (client, upstream):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._relay, args=(_chunks(client), client, upstream), daemon=True).start()
                threading.Thread(target=self._relay, args=(self._kept(upstream), upstream, client), daemon=True).start()

    def _relay(self, pieces, source, target):
        with suppress(OSError, ValueError):
            for piece in pieces:
                target.sendall(piece)
        _hang_up(source, target)

    def _kept(self, upstream):
        with upstream.makefile("rb") as lines:
            for line in lines:
                body = lines.read(int(line.split()[-1]) + 2) if line.startswith((b"MSG", b"HMSG")) else b""
                plan = self._plan
                if plan and body.startswith(plan[0]):
                    plan[1] -= 1
                    if plan[1] < 0:
                        _, _, hang_up, meanwhile = plan
                        self._plan, self.swallowed = None, self.swallowed + 1
                        if meanwhile:
                            meanwhile()
                        if hang_up:
                            return
                        continue
                yield line + body

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _hang_up(self._listener, *self._sockets)
        for end in (self._listener, *self._sockets):
            end.close()


def _chunks(source):
    while chunk := source.recv(1 << 16):
        yield chunk


def _hang_up(*ends):
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
