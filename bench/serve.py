"""`onlinekf serve` under load, through a real Mosquitto. SERVE_SECONDS shortens the run."""

import contextlib
import json
import os
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from paho.mqtt import client
from prometheus_client.parser import text_string_to_metric_families

from tests.service.conftest import Service
from tests.service.test_live import Mosquitto
from tests.support import wait_for

from .timing import show

RATE, KEYS = 2000, 1000


def publish(port, count):
    """Returns the seconds that it took."""
    sender, noise = client.Client(client.CallbackAPIVersion.VERSION2), np.random.default_rng(0).normal(size=100_003)
    sender.max_inflight_messages_set(1000)
    sender.connect("127.0.0.1", port)
    sender.loop_start()
    began = time.monotonic()
    for number in range(count):
        if number % 20 == 0:
            time.sleep(max(0, began + number / RATE - time.monotonic()))
        record = {"time": 1_700_000_000 + number // KEYS * KEYS / RATE, "value": 20 + noise[number % len(noise)]}
        sent = sender.publish(f"plant/{number % KEYS}", json.dumps(record), qos=1)
    sent.wait_for_publish()
    sender.loop_stop()
    return time.monotonic() - began


def figures(service):
    families = text_string_to_metric_families(service.ask("/metrics")[1])
    return {sample.name: sample.value for family in families for sample in family.samples}


def main():
    seconds, waits, sizes, took = float(os.environ.get("SERVE_SECONDS", 600)), [], [], []
    count = int(RATE * seconds)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        broker = Mosquitto(stack, Path(folder))
        service = Service(stack, ["serve", f"mqtt://127.0.0.1:{broker.port}/plant/#", "--state", f"{folder}/state"])
        wait_for(lambda: service.ask("/healthz")[0] == 200)
        sender = threading.Thread(target=lambda: took.append(publish(broker.port, count)))
        began = time.monotonic()
        sender.start()
        while sender.is_alive():
            time.sleep(0.1)
            asked = time.monotonic()
            if service.ask(f"/api/forecast?key=plant/{len(waits) % KEYS}")[0] == 200:
                waits.append(time.monotonic() - asked)
            if asked - began > (len(sizes) + 1) * seconds / 10:
                sizes.append(round(figures(service)["process_resident_memory_bytes"] / 1e6))
        with contextlib.suppress(AssertionError):
            wait_for(lambda: service.json("/page/overview")["counts"]["learnt"] >= count, 60)
        behind = time.monotonic() - began - took[0]
        show(
            "messages a second; lost", f"{count / took[0]:,.0f}; {count - figures(service)['onlinekf_rows_total']:.0f}"
        )
        show("the last was learnt after it was sent", f"{behind:.1f} s")
        show("a forecast: median, 99th percentile", f"{(1e3 * np.percentile(waits, [50, 99])).round(1)} ms  target 100")
        show("memory at each tenth of the run", f"{sizes} MB")
