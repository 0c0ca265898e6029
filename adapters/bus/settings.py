"""The `BACKTAPE_*` variables that say where the bus is and how to treat it."""

import os
import re
import ssl
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote, urlsplit

from backtape.events.errors import InputError

MAX_BATCH_EVENTS = 1_000  # the server's default limit
_YEAR_S = 365 * 86_400
_SIZE = re.compile(r"(\d+(?:\.\d+)?) *(?:([KMGT])I?)?B?")


@dataclass(frozen=True)
class Settings:
    urls: tuple[str, ...] = field(repr=False)  # none means the embedded server
    creds_path: str | None
    tls: ssl.SSLContext | None
    replicas: int
    max_bytes: int | None  # of all the streams together
    batch_events: int
    patience_s: float
    idle_s: float


def read_settings(url: str | None) -> Settings:
    listed = url or os.environ.get("BACKTAPE_NATS_URL", "")
    urls = tuple(_checked_url(part.strip()) for part in listed.split(",")) if listed.strip() else ()
    replicas = _whole_number("BACKTAPE_NATS_REPLICAS", 1, 1, 5)
    return Settings(
        urls=urls,
        creds_path=_creds_path() if urls else None,
        tls=_tls_context() if urls else None,
        replicas=replicas if urls else 1,
        max_bytes=_size_bytes("BACKTAPE_NATS_MAX_BYTES") if urls else None,
        batch_events=_whole_number("BACKTAPE_NATS_BATCH", MAX_BATCH_EVENTS, 1, MAX_BATCH_EVENTS),
        patience_s=_number("BACKTAPE_BUS_PATIENCE", 30, 0, _YEAR_S),
        idle_s=_number("BACKTAPE_BUS_IDLE", 300, 0.1, _YEAR_S),
    )


def address_of(url: str) -> str:
    """Host and port without credentials, for messages."""
    return urlsplit(url).netloc.rpartition("@")[2]


def credentials_of(url: str) -> dict[str, str]:
    """`token`, or `user` and `pass`, as NATS clients name them."""
    parts = urlsplit(url)
    if parts.password is not None:
        return {"user": unquote(parts.username or ""), "pass": unquote(parts.password)}
    return {"token": unquote(parts.username)} if parts.username else {}


def _checked_url(url: str) -> str:
    url = url if "://" in url else f"nats://{url}"
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("nats", "tls") and bool(parts.hostname) and parts.port != 0
        valid = valid and not (parts.path.strip("/") or parts.query or parts.fragment)
    except ValueError:
        valid = False
    if not valid:
        # The text is not quoted: in a malformed URL any part may be the password.
        raise InputError(
            "The NATS URL (BACKTAPE_NATS_URL) cannot be read. Write it like nats://host:4222, nats://token@host:4222 "
            "or tls://user:password@host:4222, with special characters in credentials percent-encoded."
        )
    return url


def _number(name: str, default: float, least: float, most: float) -> float:
    text = os.environ.get(name) or str(default)
    try:
        if least <= float(text) <= most:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{name} is {text!r}. Use a number from {least} to {most}.")


def _whole_number(name: str, default: int, least: int, most: int) -> int:
    if (number := _number(name, default, least, most)) != int(number):
        raise InputError(f"{name} is {number}. Use a whole number from {least} to {most}.")
    return int(number)


def _size_bytes(name: str) -> int | None:
    """In powers of 1,024, as the server's configuration counts."""
    if not (text := os.environ.get(name, "").strip()):
        return None
    match = _SIZE.fullmatch(text.upper())
    if match is None or (size := int(float(match[1]) * 1_024 ** " KMGT".index(match[2] or " "))) < 1 << 20:
        raise InputError(f"{name} is {text!r}. Give a size of 1MB or more, such as 500MB or 20GB.")
    return size


def _file(name: str) -> str | None:
    if not (setting := os.environ.get(name)):
        return None
    path = os.path.expanduser(setting)
    if not (os.access(path, os.R_OK) and Path(path).is_file()):
        raise InputError(f"{name} does not name a readable file. Set it to the file's path, or unset it.")
    return path


def _creds_path() -> str | None:
    path = _file("BACKTAPE_NATS_CREDS")
    if path and find_spec("nkeys") is None:
        raise InputError("BACKTAPE_NATS_CREDS needs the nkeys package. Install it with: pip install 'nats-py[nkeys]'")
    return path


def _tls_context() -> ssl.SSLContext | None:
    authority, certificate, key = (_file(f"BACKTAPE_NATS_{name}") for name in ("CA", "CERT", "KEY"))
    if key and not certificate:
        raise InputError("BACKTAPE_NATS_KEY is set without BACKTAPE_NATS_CERT. Set both.")
    if not (authority or certificate):
        return None
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"BACKTAPE_NATS_CA, _CERT or _KEY cannot be loaded: {error}. Give unencrypted PEM files."
        ) from None
    return context
