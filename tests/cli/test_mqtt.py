"""`mosquitto_sub | onlinekf watch -`, with a real broker on the loopback address. `make test-mqtt` runs it."""

import contextlib
import json
import socket
import subprocess
import time

import numpy as np
import pytest

from ..support import free_port, wait_for
from .test_commands import COMMAND

pytestmark = pytest.mark.mqtt


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_sensor_that_dies_and_a_broker_that_restarts(tmp_path):
    port, rng, out = free_port(), np.random.default_rng(0), tmp_path / "alarms.jsonl"
    (settings := tmp_path / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    address = ["-h", "127.0.0.1", "-p", str(port)]
    (tmp_path / "warm.csv").write_text("time,a\n2024-01-01,1\n2024-01-02,2\n2024-01-03,4\n")
    subprocess.run([*COMMAND, "watch", tmp_path / "warm.csv"], check=True)  # so that no message waits for the compiler

    def alarms():
        return [(line["channel"], line["kind"]) for line in map(json.loads, out.read_text().splitlines())]

    def publish(rounds, *sensors):
        for _ in range(rounds):
            due = time.monotonic() + 0.25
            for sensor in sensors:
                message = ["-t", f"plant/{sensor}", "-m", f"{rng.normal(20):.3f}"]
                subprocess.run(["mosquitto_pub", *address, *message], check=True)
            time.sleep(max(0, due - time.monotonic()))

    with contextlib.ExitStack() as stack:

        def start(*command, **options):
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.terminate)
            return process

        def start_broker():
            broker = start("mosquitto", "-c", settings)
            wait_for(lambda: listening(port))
            return broker

        broker = start_broker()
        subscriber = start("mosquitto_sub", *address, "-t", "plant/#", "-F", "%J", stdout=subprocess.PIPE)
        watch = start(*COMMAND, "watch", "-", "--out", out, "--state", tmp_path / "state", stdin=subscriber.stdout)
        publish(60, "pump", "valve")
        assert alarms() == []
        publish(60, "pump")
        wait_for(alarms, 10)
        assert alarms() == [("plant/valve", "silent")]
        broker.terminate()
        wait_for(lambda: len(alarms()) == 2, 30)  # though no row arrives
        start_broker()
        publish(100, "pump", "valve")
        assert alarms() == [("plant/valve", "silent"), ("plant/pump", "silent")]
        subprocess.run(["mosquitto_pub", *address, "-t", "plant/valve", "-m", "900"], check=True)
        publish(16, "pump", "valve")
        assert alarms()[2:] == [("plant/valve", "spike")] and watch.poll() is None
