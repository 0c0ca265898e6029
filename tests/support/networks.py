"""Bad networks on loopback: a slow link, and a cluster whose routes can be cut."""

import json
import socket
import threading
import time
from contextlib import suppress

from support.servers import Cluster


class Relay:
    """Passes bytes from its own port to another. While `is_cut`, they vanish, and no connection is closed."""

    def __init__(self, target_port, bytes_per_s=None):
        self.is_cut = False
        self._target_port, self._bytes_per_s = target_port, bytes_per_s
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.connections = 0
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def heal(self):
        """Connections that have lost bytes cannot go on, so they are closed."""
        if self.is_cut:
            self.is_cut = False
            self._hang_up()

    def close(self):
        self._sockets.append(self._listener)
        self._hang_up()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self.connections += 1
                try:
                    upstream = socket.create_connection(("127.0.0.1", self._target_port))
                except OSError:
                    client.close()
                    continue
                self._sockets += [client, upstream]
                for ends in ((client, upstream), (upstream, client)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, target):
        with suppress(OSError):
            while chunk := source.recv(1 << 14):
                time.sleep(len(chunk) / self._bytes_per_s if self._bytes_per_s else 0)
                if not self.is_cut:
                    target.sendall(chunk)
        for end in () if self.is_cut else (source, target):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def _hang_up(self):
        ends, self._sockets = self._sockets, []
        for end in ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()


class SplittableCluster(Cluster):
    """Each route goes through a relay. Clients still reach every node, the ones that are cut off included."""

    def __init__(self, folder):
        self._relays = {}
        self._nowhere = socket.socket()  # bound and never listening: what nodes advertise, so that none goes round
        self._nowhere.bind(("127.0.0.1", 0))
        super().__init__(folder)

    def _routes(self, name, ports):
        relays = {(name, other): Relay(port) for other, port in ports.items() if other != name}
        self._relays |= relays
        routes = json.dumps([f"nats://127.0.0.1:{relay.port}" for relay in relays.values()])
        return f'routes: {routes}, advertise: "127.0.0.1:{self._nowhere.getsockname()[1]}"'

    def cut_off(self, *nodes):
        names = {name for name, node in self.nodes.items() if node in nodes}
        for ends, relay in self._relays.items():
            relay.is_cut |= not names.isdisjoint(ends)

    def heal(self):
        for relay in self._relays.values():
            relay.heal()

    def __exit__(self, *_):
        super().__exit__()
        self._nowhere.close()
        for relay in self._relays.values():
            relay.close()
