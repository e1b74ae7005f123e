"""Where the service's rows come from, beside POST, and what it sends back to a broker."""

import contextlib
import hashlib
import json
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, Protocol
from urllib.parse import quote

from ..io.tables.sheet import Options
from ..io.tables.table import Table
from ..wrappers.monitor.records import Record
from .broker import Broker
from .engine import Delivery, Engine
from .feed import Feed
from .readings import Reading, checked_name, from_message, read_time
from .streams import open_stream

Tell = Callable[[str, str], None]
_FORECAST_SECONDS, _FORECAST_ROWS, _LEVEL = 10.0, 24, 0.9  # a feed's forecast is published at most so often


class Source(Protocol):
    @property
    def connected(self) -> bool: ...
    def start(self, engine: Engine) -> None: ...
    def stop(self) -> None: ...


class Subscription:
    """A message is acknowledged once it is safe, or is known to be of no use."""

    def __init__(self, broker: Broker, key_name: str | None, publish: str | None) -> None:
        self._broker, self._key_name = broker, key_name
        self._prefix = publish and publish.rstrip("/") + "/"
        self._published: dict[str, tuple[float, int]] = {}  # when each feed's forecast was, and after which row

    @property
    def connected(self) -> bool:
        return self._broker.connected

    def start(self, engine: Engine) -> None:
        self._engine = engine
        if self._prefix:
            engine.listeners.append(self._publish)
            engine.visitors.append(self._publish_forecast)
        self._broker.start(self._receive)

    def stop(self) -> None:
        self._broker.stop()

    def _receive(self, message: Any) -> None:
        reading, topic = None, "a topic that is not text"
        try:
            topic = message.topic
            if not (self._prefix and topic.startswith(self._prefix)):
                reading = from_message(topic, message.payload, message.retain, self._key_name)
                self._engine.counts["ignored"] += reading is None
        except (ValueError, OverflowError) as error:
            self._engine.refuse(f"{topic!r:.100}: {error}")
        digest = hashlib.blake2b(topic.encode() + b"\0" + message.payload, digest_size=8).digest()
        done = Future[int]()
        done.add_done_callback(lambda _: self._broker.acknowledge(message))
        packet = (message.mid, digest) if message.qos else None
        self._engine.submit(Delivery([reading] if reading else [], done, packet, message.dup))

    def _publish(self, kind: str, record: Record) -> None:
        self._broker.publish(f"{self._prefix}{kind}", json.dumps(record), qos=1)

    def _publish_forecast(self, feed: Feed) -> None:
        then, rows = self._published.get(feed.key, (-_FORECAST_SECONDS, 1))
        if feed.rows > rows and time.monotonic() > then + _FORECAST_SECONDS:
            self._published[feed.key] = time.monotonic(), feed.rows
            text = json.dumps({"key": feed.key, "forecast": feed.forecast(_FORECAST_ROWS, _LEVEL)})
            self._broker.publish(f"{self._prefix}forecasts/{quote(feed.key)}", text, qos=0)


class Rows:
    """Readings from an iterator, in a thread of its own. The service goes on after their end."""

    def __init__(self, readings: Callable[[Engine], Iterable[Reading]], tell: Tell) -> None:
        self._readings, self._tell, self.connected = readings, tell, True

    def start(self, engine: Engine) -> None:
        threading.Thread(target=self._read, args=(engine,), daemon=True).start()

    def stop(self) -> None:
        self.connected = False

    def _read(self, engine: Engine) -> None:
        try:
            for reading in self._readings(engine):
                engine.submit(Delivery([reading], Future()))
            self._tell("note", "the source has ended, and the service goes on with what it has")
        except (ValueError, OSError) as error:
            engine.problems.append(f"the source has failed: {error}")
            self._tell("error", engine.problems[-1])
        finally:
            self.connected = False


def table_rows(source: str, options: Options, tell: Tell, engine: Engine) -> Iterator[Reading]:
    """Of a file that is followed, or of a pipe."""
    with contextlib.ExitStack() as stack:
        table = Table(open_stream(source, True, tell, stack), options, tell, grows=True)
        table.sheet.on_bad_row = lambda error: engine.refuse(str(error).partition("; see")[0])
        table.sheet.source.heartbeat = 0.2
        stack.callback(table.close)
        if engine.store.path and not table.time.columns:
            tell("warning", "the rows have no time, so those that are read again after a restart are learnt again")
        for _, row in filter(None, table.rows):
            values = zip(map(checked_name, table.names), row.values, strict=False)
            cells = {name: value if value == value else None for name, value in values}
            when = None if isinstance(row.time, str) else read_time(row.time)
            yield Reading("" if row.key is None else checked_name(row.key), when, cells)
