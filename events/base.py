"""What every run event shares."""

from msgspec import Struct

FORMAT_VERSION = 2  # of a new run: its events, ticks, plan, agent and export
STORE_VERSION = 1  # of what runs share: the streams, control events and key-value records


class Event(Struct, frozen=True, kw_only=True, omit_defaults=True, tag_field="type"):
    """A fact in a run's log. Defaults are left out of the bytes, so a new optional field changes no old digest."""

    seq: int = 0  # counts from 1; the journal sets it
    at: int  # the tick at which the fact became known

    @property
    def type(self) -> str:
        return str(self.__struct_config__.tag)
