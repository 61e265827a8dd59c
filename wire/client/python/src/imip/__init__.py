"""Request, serve and clean objects over IMIP, and exchange commd and ECS messages.

`Client` blocks and `AsyncClient` is for asyncio. Both reconnect by themselves, and send a call again only if that is
safe: always for a clean, a read or an idempotent request, and otherwise only if the mux surely did not take it.
"""

from . import commd, ecs
from ._blocking import Client
from ._client import AsyncClient
from ._errors import Busy, Closed, Code, Error, Failure, NoMux, Unconfirmed
from ._serving import Request, Response

__all__ = [
    "AsyncClient",
    "Busy",
    "Client",
    "Closed",
    "Code",
    "Error",
    "Failure",
    "NoMux",
    "Request",
    "Response",
    "Unconfirmed",
    "commd",
    "ecs",
]
