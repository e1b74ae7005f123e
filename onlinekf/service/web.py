"""The routes."""

import asyncio
import queue
from collections.abc import Callable
from concurrent.futures import Future
from importlib import resources
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request
from fastapi.responses import JSONResponse, PlainTextResponse, Response
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from .. import __version__
from ..stream.time.calendar import Frequency
from . import limits, views
from .engine import Delivery, Engine
from .feed import Feed
from .guard import refusal
from .metrics import Metrics
from .readings import Reading, from_record, parse_json

_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"
_PAGE = resources.files(__package__) / "page"
_FILES = {
    "/": (_PAGE / "index.html", "text/html"),
    "/page.js": (_PAGE / "page.js", "text/javascript"),
    "/page.css": (_PAGE / "page.css", "text/css"),
    "/plotly.js": (resources.files("plotly") / "package_data" / "plotly.min.js", "text/javascript"),
}
_RECORDS = {"type": "array", "items": {"type": "object"}, "example": [{"time": "2024-01-01T00:00", "flow": 3.2}]}
_BODY = {"requestBody": {"required": True, "content": {"application/json": {"schema": _RECORDS}}}}


class _Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token = app, token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer: ASGIApp = self._app
        if scope["type"] == "http" and (why := refusal(Headers(scope=scope), self._token, scope["path"] == "/healthz")):
            ask = {"WWW-Authenticate": 'Basic realm="onlinekf"'} if why[0] == 401 else None
            answer = JSONResponse({"detail": why[1]}, why[0], ask)
        await answer(scope, receive, send)


async def _readings(request: Request, key_name: str | None) -> list[Reading]:
    body, readings = bytearray(), list[Reading]()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limits.BODY:
            raise limits.LimitError(f"the body is larger than the limit of {limits.BODY:,} bytes")
    records = parse_json(bytes(body))
    for number, record in enumerate(records if isinstance(records, list) else [records], 1):
        try:
            readings.append(from_record(record, key_name))
        except (ValueError, OverflowError) as error:
            raise ValueError(f"record {number}: {error}") from None
    return readings


def _feed(engine: Engine, key: str | None) -> Feed:
    if key is None and len(engine.feeds) == 1:
        return next(iter(engine.feeds.values()))
    if (key or "") in engine.feeds:
        return engine.feeds[key or ""]
    if key is None and engine.feeds:
        raise HTTPException(400, f"there are {len(engine.feeds):,} feeds: name one with key=")
    raise HTTPException(404, "no row has come yet" if key is None else f"there is no feed {key!r}")


def _horizon(text: str, feed: Feed) -> int | str:
    """A number of rows, or a duration."""
    if text.isdecimal():
        rows = float(text)
    else:
        steps = feed.history()[-2:, 0]
        rows = max(1.0, Frequency(text).step / 1e6 / max(1e-6, steps[-1] - steps[0]))
    if not 1 <= rows <= limits.HORIZON:
        raise ValueError(f"horizon must be from 1 row to the limit of {limits.HORIZON:,}")
    return int(text) if text.isdecimal() else text


def _add_page(app: FastAPI, engine: Engine, trouble: Callable[[], str]) -> None:
    def file(request: Request) -> Response:
        source, kind = _FILES[request.url.path]
        return Response(source.read_bytes(), media_type=kind, headers={"Content-Security-Policy": _POLICY})

    for path in _FILES:
        app.add_api_route(path, file, include_in_schema=False)

    @app.get("/page/overview", include_in_schema=False)
    def overview(search: str = "") -> Response:
        return JSONResponse(views.overview(engine, search) | {"trouble": trouble()})

    @app.get("/page/feed", include_in_schema=False)
    def feed(key: str) -> Response:
        return JSONResponse(views.detail(engine, _feed(engine, key)))


def _add_api(app: FastAPI, engine: Engine, key_name: str | None) -> None:
    @app.post("/api/rows", openapi_extra=_BODY)
    async def rows(request: Request) -> dict[str, int]:
        """Learn a JSON array of records, all or none. A row at or before its feed's latest time is `repeated`."""
        readings, done = None, Future[int]()
        try:
            readings = await _readings(request, key_name)
            if engine.disk_trouble and engine.waiting or not engine.running:
                raise OSError(engine.disk_trouble or "the live loop has failed: see the log")
            engine.submit(Delivery(readings, done, waits=False))
            learnt = await asyncio.shield(asyncio.wrap_future(done))
        except queue.Full:
            raise HTTPException(429, f"{limits.WAITING:,} deliveries are waiting, which is the limit") from None
        except OSError as error:
            raise HTTPException(507, str(error)) from None
        except ValueError as error:
            if readings is None:  # else the engine has counted it
                engine.refuse(f"POST: {error}")
            raise HTTPException(413 if isinstance(error, limits.LimitError) else 422, str(error)) from None
        return {"learnt": learnt, "repeated": len(readings) - learnt}

    @app.get("/api/forecast")
    def forecast(
        horizon: str = "24", level: Annotated[float, Query(gt=0, lt=1)] = 0.9, key: str | None = None
    ) -> Response:
        """The coming rows of a feed: the time, and for each channel NAME, NAME_lo and NAME_hi."""
        with engine.lock:
            feed = _feed(engine, key)
            try:
                return JSONResponse(feed.forecast(_horizon(horizon, feed), level))
            except ValueError as error:
                raise HTTPException(422, str(error)) from None

    def gathered(key: str | None, records: Callable[[Feed], Any]) -> Response:
        found = []
        for feed in list(engine.feeds.values()) if key is None else [_feed(engine, key)]:
            with engine.lock:
                found += records(feed)
        return JSONResponse(found)

    @app.get("/api/alarms")
    def alarms(key: str | None = None) -> Response:
        """Each feed's latest alarms."""
        return gathered(key, lambda feed: feed.alarms)

    @app.get("/api/incidents")
    def incidents(key: str | None = None) -> Response:
        """Each feed's latest incidents. `until` is null while one lasts."""
        return gathered(key, Feed.incidents)


def make_app(engine: Engine, connected: Callable[[], bool], key_name: str | None, token: str | None) -> FastAPI:
    app = FastAPIOffline(title="onlinekf", version=__version__, redoc_url=None)
    app.add_middleware(_Guard, token=token)
    registry = CollectorRegistry()
    registry.register(Metrics(engine, connected))
    ProcessCollector(registry=registry)

    def trouble() -> str:
        if not engine.running:
            return "the live loop has failed: see the log"
        return engine.disk_trouble or ("" if connected() else "the source is not connected")

    @app.get("/metrics")
    def metrics() -> Response:
        """Prometheus' text format."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/healthz")
    def health() -> Response:
        """200 while the source is connected and the state can be written, and else 503."""
        return PlainTextResponse(trouble() or "ok", 503 if trouble() else 200)

    _add_api(app, engine, key_name)
    _add_page(app, engine, trouble)
    return app
