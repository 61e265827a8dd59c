"""Cache, request, serve and clean objects over IMIP, and exchange commd and ECS messages.

`Cache` keeps what an application computes, in every process of a deployment, until it expires or is cleaned:

    cache = imip.Cache("shop")
    page = cache.get_or_set("front page", render, ttl=60, tags=["item:7"])
    cache.clean(tags=["item:7"])

`imip.django.Cache` is the backend for Django. `Client` asks and serves other mids. It reconnects by itself, and sends a
call again only if that is safe. `AsyncCache` and `AsyncClient` are for asyncio.
"""

from . import commd, ecs
from ._async_cache import AsyncCache, AsyncCachedFunction
from ._async_client import AsyncClient
from ._cache import Cache, CachedFunction
from ._client import Client
from ._errors import Busy, CleanNotKept, Closed, Code, Error, Failure, NoMux, Unconfirmed
from ._scope import tag
from ._serving import Request, Response
from ._values import Serializer

__all__ = [
    "AsyncCache",
    "AsyncCachedFunction",
    "AsyncClient",
    "Busy",
    "Cache",
    "CachedFunction",
    "CleanNotKept",
    "Client",
    "Closed",
    "Code",
    "Error",
    "Failure",
    "NoMux",
    "Request",
    "Response",
    "Serializer",
    "Unconfirmed",
    "commd",
    "ecs",
    "tag",
]
