"""What requests may say. Nothing here can hold code, an endpoint or the name of an environment variable."""

from pydantic import BaseModel, ConfigDict


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)
