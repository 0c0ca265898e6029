"""The bus as the rest of Backtape sees it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from nats.aio.client import Client

from backtape.adapters.bus import disk, salvage
from backtape.adapters.bus.content import Content
from backtape.adapters.bus.control import Control
from backtape.adapters.bus.feeds import Feeds
from backtape.adapters.bus.link import Link
from backtape.adapters.bus.log import Log
from backtape.adapters.bus.settings import read_settings
from backtape.adapters.bus.state import State
from backtape.adapters.home import home_path


class Bus:
    """Belongs to the event loop that connected it."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self.embedded = link.home is not None
        self.state = State(link)
        self.control = Control(link)
        self.content = Content(link, self.state)
        self.log = Log(link, self.state)
        self.feeds = Feeds(link)
        self.witness = link.witness

    @property
    def url(self) -> str:
        """The connected server's URL, with credentials."""
        return self._link.wire.url

    @property
    def client(self) -> Client:
        """The present connection. A reconnection replaces it, and subscriptions made on it do not carry over."""
        return self._link.wire.client

    @property
    def identity(self) -> str:
        """Differs between stores, and after a stream was made anew."""
        return self._link.identity

    @property
    def epoch(self) -> str:
        """A checkpoint holds only in its epoch: a server that restarts may have lost messages, and reuse sequences."""
        return self._link.epoch

    async def check_files(self) -> None:
        """Call it on finding damage. The embedded server starts afresh, which takes bad records out of its files."""
        if self._link.home is not None and salvage.ask_for_check(self._link.home):
            await self._link.restart_embedded()

    async def make_room(self) -> bool:
        """Gives a full disk the room that the embedded server kept back for removing runs. False if there is none."""
        if self._link.home is None or not disk.release_reserve(self._link.home):
            return False
        await self._link.restart_embedded()
        return True

    def keep_room(self) -> None:
        if self._link.home is not None:
            disk.keep_reserve(self._link.home)


@asynccontextmanager
async def connect(url: str | None = None) -> AsyncIterator[Bus]:
    """Connects to `url`, else to `BACKTAPE_NATS_URL`, else to the embedded server, which is started if need be."""
    settings = read_settings(url)
    link = Link(settings, None if settings.urls else home_path())
    try:
        await link.ready()
        yield Bus(link)
    finally:
        await link.close()
