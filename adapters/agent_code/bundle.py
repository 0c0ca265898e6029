"""The stored form of an agent: source files, and the name in one of them that is the agent."""

import json
from typing import Literal

import msgspec

from backtape.events.errors import InputError

MAX_BUNDLE_BYTES = 900_000  # fits in one NATS message


class Bundle(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    entry: str
    name: str
    files: dict[str, str]  # source by relative path, with forward slashes
    format: Literal[1] = 1

    def encode(self) -> bytes:
        text = json.dumps(msgspec.structs.asdict(self), ensure_ascii=False, separators=(",", ":"), sort_keys=True)
        return text.encode()


def decode_bundle(data: bytes) -> Bundle:
    try:
        bundle = msgspec.json.decode(data, type=Bundle)
    except ValueError as error:
        raise InputError(f"The stored agent cannot be read ({error}). Check the run with `backtape verify`.") from None
    strays = [path for path in bundle.files if not path.endswith(".py") or {"", ".."} & set(path.split("/"))]
    if strays or bundle.entry not in bundle.files:
        raise InputError("The stored agent's list of files is not valid. Check the run with `backtape verify`.")
    return bundle


def bundle_files(data: bytes) -> dict[str, str]:
    """The sources by path. Nothing is executed."""
    return decode_bundle(data).files
