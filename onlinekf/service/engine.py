"""The live loop: deliveries wait in one queue, and one thread journals them, learns them and acknowledges them."""

import collections
import contextlib
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from ..wrappers.monitor.records import Record
from . import limits
from .feed import Feed, time_kind
from .readings import Reading
from .store import Packet, Store

_BATCH = 500  # readings that share one write to the disk
_UNSAVED = 1000  # rows of a feed in the journal, after which it is checkpointed
_PATROL, _PATROLLED = 0.1, 100  # so many seconds apart, so many feeds are looked at
_RETRY = 1.0  # seconds, after the disk has failed


class Delivery(NamedTuple):
    """Readings that are taken or refused together. `done` gets how many were new, once they are safe."""

    readings: list[Reading]
    done: Future[int]
    packet: Packet | None = None
    again: bool = False  # whether a broker says that it may have sent this before
    waits: bool = True  # for a failed disk; else it is refused


class Engine:
    """Others read `feeds` under the `lock`. `listeners` get each "alarms" and "incidents" record."""

    def __init__(self, store: Store, tell: Callable[[str, str], None]) -> None:
        self.store, self._log = store, tell
        self.lock = threading.Lock()
        self.feeds = {key: Feed.load(key, saved) for key, saved in store.checkpoints()}
        self.counts = collections.Counter[str]()  # of rows that were learnt or repeated, and messages ignored or bad
        self.alarm_counts = collections.Counter[str]()
        self.problems = collections.deque[str](maxlen=limits.PROBLEMS)
        self.disk_trouble = ""
        self.listeners: list[Callable[[str, Record], None]] = []
        self.visitors: list[Callable[[Feed], None]] = []  # each feed is shown to them in turn
        self._waiting = queue.Queue[Delivery](limits.WAITING)
        self._unsaved = collections.Counter[str]()
        self._due: dict[str, None] = {}  # the keys to checkpoint
        self._round: list[Feed] = []
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        for reading in store.journal():
            self._learn(reading)
        self.counts.clear()
        self.alarm_counts.clear()

    def _tell(self, level: str, message: str) -> None:
        with contextlib.suppress(OSError):  # the log may be on the disk that is full
            self._log(level, message)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """What has been acknowledged is in the journal already."""
        self._stopping.set()
        self._thread.join()
        self.store.close()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    @property
    def waiting(self) -> int:
        return self._waiting.qsize()

    def submit(self, delivery: Delivery) -> None:
        """One that `waits` also waits for room, which slows its source. Else a full queue raises `queue.Full`."""
        while not self._stopping.is_set():
            try:
                return self._waiting.put(delivery, delivery.waits, 0.5)
            except queue.Full:
                if not delivery.waits:
                    raise

    def refuse(self, problem: str) -> None:
        self.counts["bad"] += 1
        self.problems.append(problem)
        if self.counts["bad"] <= 3 or self.counts["bad"].bit_count() == 1:
            self._tell("warning", f"bad message {self.counts['bad']:,}: {problem}")

    def _admit(self, readings: list[Reading], shapes: dict[str, tuple[str, set[str]]]) -> None:
        """Raise if they pass a limit. `shapes` has the kind of time and the channels of feeds that are changing."""
        changed: dict[str, tuple[str, set[str]]] = {}
        for key, when, values, _ in readings:
            feed = self.feeds.get(key)
            known = (time_kind(feed.latest), set(feed.names)) if feed else (time_kind(when), set[str]())
            kind, names = changed.get(key) or shapes.get(key) or known
            if kind != time_kind(when):
                raise ValueError(f"the time is {time_kind(when)}, and in the earlier rows of {key!r} it was {kind}")
            if len(names := names | values.keys()) > limits.CHANNELS:
                raise limits.LimitError(f"the feed {key!r} would pass the limit of {limits.CHANNELS} channels")
            if not feed or len(names) > len(feed.names):
                changed[key] = kind, names
        if changed and len(self.feeds.keys() | shapes.keys() | changed.keys()) > limits.FEEDS:
            raise limits.LimitError(f"{next(iter(changed))!r} would pass the limit of {limits.FEEDS:,} feeds")
        shapes |= changed

    def _announce(self, kind: str, records: list[Record]) -> None:
        for record in records:
            self.alarm_counts.update([record["kind"]] if kind == "alarms" else [])
            for listener in self.listeners:
                listener(kind, record)

    def _learn(self, reading: Reading) -> bool:
        """Returns whether it was new."""
        feed = self.feeds.get(reading.key) or Feed(reading.key)
        self._unsaved[reading.key] += 1
        if self.store.path and self._unsaved[reading.key] >= _UNSAVED:
            self._due[reading.key] = None
        if feed.has_passed(reading):
            self.counts["repeated"] += 1
            return False
        try:
            alarms, incidents = feed.learn(reading)
        except (ValueError, OverflowError) as error:
            self.refuse(f"{reading.key!r}: {error}")
            return False
        self.feeds[reading.key] = feed
        self.counts["learnt"] += 1
        self._announce("alarms", alarms)
        self._announce("incidents", incidents)
        return True

    def _gather(self) -> list[Delivery]:
        """The deliveries that are waiting, less those that are refused or have come before."""
        found, count, shapes = list[Delivery](), 0, dict[str, tuple[str, set[str]]]()
        with contextlib.suppress(queue.Empty):
            while count < _BATCH:
                delivery = self._waiting.get(not count, _PATROL)
                count += len(delivery.readings) or 1
                try:
                    self._admit(delivery.readings, shapes)
                except ValueError as error:
                    self.refuse(str(error))
                    delivery.done.set_exception(error)
                    continue
                packet = delivery.packet
                if packet and delivery.again and (self.store.has_packet(packet) or packet in (d.packet for d in found)):
                    self.counts["repeated"] += len(delivery.readings)
                    delivery = delivery._replace(readings=[])
                found.append(delivery)
        return found

    def _note_disk(self, trouble: str) -> None:
        if trouble != self.disk_trouble:
            self._tell("error" if trouble else "note", trouble or "the state can be written again")
        self.disk_trouble = trouble

    def _journal(self, batch: list[Delivery]) -> list[Delivery]:
        """Returns the deliveries that are safe."""
        while batch:
            try:
                readings = [reading for delivery in batch for reading in delivery.readings]
                self.store.append(readings, [delivery.packet for delivery in batch if delivery.packet])
                self._note_disk("")
                break
            except OSError as error:
                self._note_disk(str(error))
                for delivery in batch:
                    if not delivery.waits:
                        delivery.done.set_exception(error)
                batch = [delivery for delivery in batch if delivery.waits]
                if batch and self._stopping.wait(_RETRY):
                    return []
        return batch

    def _checkpoint(self) -> None:
        key = next(iter(self._due))
        del self._due[key]
        if key in self.feeds:
            with self.lock:
                saved = self.feeds[key].dump()
            with contextlib.suppress(OSError):  # its rows stay in the journal
                self.store.save(key, saved)
                self._unsaved.pop(key, None)

    def _patrol(self) -> None:
        self._round = self._round or list(self.feeds.values())
        for feed in self._round[-_PATROLLED:]:
            with self.lock:
                alarms, incidents = feed.silence()
                self._announce("alarms", alarms)
                self._announce("incidents", incidents)
                if alarms and self.store.path:  # the journal has only rows
                    self._due[feed.key] = None
                for visitor in self.visitors:
                    visitor(feed)
        del self._round[-_PATROLLED:]

    def _work(self) -> None:
        patrolled = 0.0
        while not self._stopping.is_set():
            for delivery in self._journal(self._gather()):
                new = 0
                for reading in delivery.readings:
                    with self.lock:
                        new += self._learn(reading)
                delivery.done.set_result(new)
            if self._due:
                self._checkpoint()
            if time.monotonic() > patrolled + _PATROL:
                self._patrol()
                patrolled = time.monotonic()
