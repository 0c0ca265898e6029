"""The `BACKTAPE_*` variables that say where the bus is and how to treat it."""

import os
import ssl
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlsplit

from backtape.events.errors import InputError

_YEAR_S = 365 * 86_400


@dataclass(frozen=True)
class Settings:
    urls: tuple[str, ...] = field(repr=False)  # none means the embedded server
    creds_path: str | None
    tls: ssl.SSLContext | None
    replicas: int
    patience_s: float
    idle_s: float


def read_settings(url: str | None) -> Settings:
    listed = url or os.environ.get("BACKTAPE_NATS_URL", "")
    urls = tuple(_checked_url(part.strip()) for part in listed.split(",")) if listed.strip() else ()
    replicas = _number("BACKTAPE_NATS_REPLICAS", 1, 1, 5)
    if replicas != int(replicas):
        raise InputError(f"BACKTAPE_NATS_REPLICAS is {replicas}. Use a whole number from 1 to 5.")
    return Settings(
        urls=urls,
        creds_path=_creds_path() if urls else None,
        tls=_tls_context() if urls else None,
        replicas=int(replicas) if urls else 1,
        patience_s=_number("BACKTAPE_BUS_PATIENCE", 30, 0, _YEAR_S),
        idle_s=_number("BACKTAPE_BUS_IDLE", 300, 0.1, _YEAR_S),
    )


def address_of(url: str) -> str:
    """Host and port without credentials, for messages."""
    return urlsplit(url).netloc.rpartition("@")[2]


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
