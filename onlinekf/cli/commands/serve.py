"""`onlinekf serve`."""

import contextlib
import dataclasses
import functools
import os
import socket
import warnings
from collections.abc import Callable

import numpy as np

import onlinekf as okf

from ...io.tables.sheet import Options
from ...service.broker import Broker
from ...service.engine import Engine
from ...service.guard import is_loopback
from ...service.sources import Rows, Source, Subscription, table_rows
from ...service.store import Store
from ...service.streams import is_broker
from ..console import Signals, StateConflict, UsageError, distinct, tell, usage


def _warm_up() -> None:
    """So that no message waits for the compiler."""
    monitor = okf.Monitor()
    for hour, value in enumerate(np.arange(3.0)):
        monitor.learn_one({"value": value}, t=hour)
    monitor.learn_one({"value": 1.0})
    monitor.model.forecast_dist(1)
    okf.Auto().smooth([1.0, None, 2.0])


def run_service(
    make_source: Callable[[Store], Source | None], host: str, port: int, state: str | None, key: str | None
) -> None:
    """Until a signal."""
    token = os.environ.get("ONLINEKF_TOKEN") or None
    if not is_loopback(host) and not token:
        raise UsageError(f"--host {host} can be reached by others, so it needs a token in ONLINEKF_TOKEN")
    try:
        import uvicorn

        from ...service.web import make_app
    except ImportError as error:
        raise UsageError(f'serve needs the "serve" extra: pip install "onlinekf[serve]" ({error})') from None
    with Signals(), contextlib.ExitStack() as stack:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = stack.enter_context(socket.create_server((host, port), family=family))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        store = Store(state)
        stack.callback(store.close)
        if (saved := store.setting("key", key or "")) != (key or saved):
            raise StateConflict(f"--key {key} contradicts {state}, which has key = {saved or None}")
        source = make_source(store)
        warnings.filterwarnings("ignore", "the time .* is (late|repeated)")  # feeds count these themselves
        _warm_up()
        engine = Engine(store, tell)
        if source:
            source.start(engine)
            stack.callback(source.stop)
        engine.start()
        stack.callback(engine.stop)
        app = make_app(engine, lambda: source is None or source.connected, saved or None, token)
        address = f"[{host}]" if ":" in host else host
        tell("note", f"the page is at http://{address}:{listener.getsockname()[1]}/")
        settings = uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=3)
        uvicorn.Server(settings).run([listener])


def serve(
    source: str | None, options: Options, host: str, port: int, state: str | None, key: str | None, publish: str | None
) -> None:
    if publish is not None and not (source and is_broker(source)):
        raise UsageError("--publish needs a broker as the source")
    if publish is not None and (not publish.strip("/") or {*publish} & {*"#+"}):
        raise UsageError(f"--publish takes a topic with no wildcard, not {publish!r}")
    if source and source != "-" and not is_broker(source):
        os.stat(source)
        distinct(input=source, state=state)

    def make_source(store: Store) -> Source | None:
        key_name = store.setting("key", "") or None
        if source and is_broker(source):
            with usage():
                return Subscription(Broker(source, tell, store.client_name(), bool(state)), key_name, publish)
        reading = dataclasses.replace(options, key=key_name, skip_bad=True)
        return Rows(functools.partial(table_rows, source, reading, tell), tell) if source else None

    run_service(make_source, host, port, state, key)
