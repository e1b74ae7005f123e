"""What Prometheus scrapes."""

from collections.abc import Callable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..wrappers.monitor.layout import KINDS
from .engine import Engine

_LEVEL = 0.9
_FORECASTS = {"forecast": "The forecast", "forecast_low": "The 5% quantile", "forecast_high": "The 95% quantile"}


class Metrics(Collector):
    def __init__(self, engine: Engine, connected: Callable[[], bool]) -> None:
        self._engine, self._connected = engine, connected

    def collect(self) -> Iterator[Metric]:
        engine = self._engine
        for name, count, text in (
            ("rows", "learnt", "Rows that were learnt."),
            ("repeated_rows", "repeated", "Rows that came again or late, and were not learnt."),
            ("ignored_messages", "ignored", "Status messages, and retained ones with no time."),
            ("bad_messages", "bad", "Messages that were refused."),
        ):
            yield CounterMetricFamily(f"onlinekf_{name}", text, engine.counts[count])
        alarms = CounterMetricFamily("onlinekf_alarms", "Alarms that were raised.", labels=["kind"])
        for kind in KINDS:
            alarms.add_metric([kind], engine.alarm_counts[kind])
        yield alarms
        yield GaugeMetricFamily("onlinekf_feeds", "Feeds.", len(engine.feeds))
        yield GaugeMetricFamily("onlinekf_waiting", "Deliveries that are not yet learnt.", engine.waiting)
        yield GaugeMetricFamily("onlinekf_source_connected", "1 while the source is.", self._connected())
        yield GaugeMetricFamily(
            "onlinekf_disk_failing", "1 while the state cannot be written.", bool(engine.disk_trouble)
        )
        yield from self._of_feeds()

    def _of_feeds(self) -> Iterator[Metric]:
        both = ["key", "channel"]
        incident = GaugeMetricFamily("onlinekf_incident_open", "1 in an incident or a silence.", labels=["key"])
        values = GaugeMetricFamily("onlinekf_value", "The latest value.", labels=both)
        bands = [
            GaugeMetricFamily(f"onlinekf_{name}", f"{text} of the next row.", labels=both)
            for name, text in _FORECASTS.items()
        ]
        for feed in list(self._engine.feeds.values()):
            with self._engine.lock:
                (_, names, table), latest = feed.band(1, _LEVEL), feed.last_values()
            incident.add_metric([feed.key], feed.in_incident or feed.silent)
            for name, row in zip(names, table[0].tolist(), strict=True):
                for family, value in zip([values, *bands], [latest.get(name), *row], strict=True):
                    if value is not None and abs(value) < float("inf"):
                        family.add_metric([feed.key, name], value)
        yield from (incident, values, *bands)
