"""With a real Mosquitto, Prometheus and Chromium on the loopback. `make test-live` runs these."""

import json
import shutil
import subprocess
import urllib.request

import numpy as np
import pytest

from ..cli.test_commands import COMMAND
from ..cli.test_mqtt import listening
from ..support import free_port, wait_for
from .test_http import records

pytestmark = pytest.mark.live
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def start(stack, *command, **options):
    process = stack.enter_context(subprocess.Popen(list(map(str, command)), **options))
    stack.callback(process.kill)
    return process


class Mosquitto:
    def __init__(self, stack, folder, settings="allow_anonymous true\n"):
        self.port, self._stack, self._settings = free_port(), stack, folder / "broker.conf"
        own = f"listener {self.port} 127.0.0.1\nuser root\nmax_queued_messages 100000\n"
        self._settings.write_text(own + f"persistence true\npersistence_location {folder}/\n" + settings)
        self.address = ["-h", "127.0.0.1", "-p", str(self.port), "-q", "1"]
        self.start()

    def start(self):
        self.process = start(self._stack, "mosquitto", "-c", self._settings)
        wait_for(lambda: listening(self.port))

    def send(self, topic, payloads, *options):
        text = "".join(f"{payload}\n" for payload in payloads)
        subprocess.run(["mosquitto_pub", *self.address, "-t", topic, "-l", *options], input=text, text=True, check=True)


def test_nothing_is_lost_or_doubled_by_kills(serve, stack, tmp_path):
    broker, values = Mosquitto(stack, tmp_path), np.random.default_rng(0).normal(20, 1, 3000).round(4)
    broker.send("plant/bridge", ["online"], "-r")
    service = serve(f"mqtt://127.0.0.1:{broker.port}/#", "--state", tmp_path / "state", "--publish", "out")
    wait_for(lambda: service.ask("/healthz")[0] == 200)
    broker.send("plant/bare", values[:2000])
    service.kill()
    broker.send("plant/bare", values[2000:])
    broker.send("plant/bad", ["{oops"])
    service.start()
    wait_for(lambda: service.json("/page/overview")["counts"].get("bad"))
    wait_for(lambda: service.rows().get("plant/bare", 0) >= 3000)  # a bad message is counted ahead of those that wait
    assert service.rows() == {"plant/bare": 3000}

    broker.process.kill()
    wait_for(lambda: service.ask("/healthz")[0] == 503)
    broker.start()
    wait_for(lambda: service.ask("/healthz")[0] == 200)
    with (heard := tmp_path / "heard").open("w") as file:
        broker.send("out/ready", ["yes"], "-r")
        start(stack, "mosquitto_sub", *broker.address, "-t", "out/#", "-v", stdout=file)
    wait_for(lambda: "ready" in heard.read_text())
    broker.send("plant/json", map(json.dumps, records(0, 1500)))
    topics = "out/alarms", "out/incidents", "out/forecasts/plant/json"
    wait_for(lambda: all(topic in heard.read_text() for topic in topics) and service.rows().get("plant/json") == 1500)
    assert service.rows() == {"plant/bare": 3000, "plant/json": 1500}


def test_tls_and_a_password(serve, stack, tmp_path):
    key, certificate, users = (tmp_path / name for name in ("key.pem", "certificate.pem", "users"))
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    making = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate]
    subprocess.run([*making, *subject], check=True, capture_output=True)
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "plant", "secret"], check=True)
    broker = Mosquitto(stack, tmp_path, f"certfile {certificate}\nkeyfile {key}\npassword_file {users}\n")
    env = {"ONLINEKF_MQTT_CA": str(certificate), "ONLINEKF_MQTT_USER": "plant", "ONLINEKF_MQTT_PASSWORD": "secret"}
    service = serve(f"mqtts://127.0.0.1:{broker.port}/plant/+", env=env)
    wait_for(lambda: service.ask("/healthz")[0] == 200)
    broker.send("plant/a", [1, 2, 3], "--cafile", certificate, "-u", "plant", "-P", "secret")
    wait_for(lambda: service.rows() == {"plant/a": 3})


def test_run_takes_a_broker(stack, tmp_path):
    broker, out = Mosquitto(stack, tmp_path), tmp_path / "out.csv"
    start(stack, *COMMAND, "run", f"mqtt://127.0.0.1:{broker.port}/plant/#", "--out", out)

    def answered():
        broker.send("plant/a", [3.5])
        return out.exists() and ",3.5," in out.read_text()

    wait_for(answered)
    assert "plant/a_pred" in out.read_text()


def test_prometheus_scrapes_it(serve, stack, tmp_path):
    service, port = serve(), free_port()
    service.json("/api/rows", records(0, 100))
    job = {"job_name": "onlinekf", "scrape_interval": "1s", "static_configs": [{"targets": [service.url[7:]]}]}
    (settings := tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    options = f"--config.file={settings}", f"--storage.tsdb.path={tmp_path}", f"--web.listen-address=127.0.0.1:{port}"
    start(stack, "prometheus", *options, stderr=subprocess.DEVNULL)

    def stored():
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/v1/query?query=onlinekf_forecast") as answer:
                return json.load(answer)["data"]["result"]
        except OSError:
            return []

    wait_for(stored)
    assert float(stored()[0]["value"][1]) == pytest.approx(service.json("/api/forecast?horizon=1")[0]["flow"])


def test_the_page_on_a_phone(serve):
    from playwright.sync_api import expect, sync_playwright

    service, name = serve("--key", "site"), "<img src=x onerror=alert(1)>"
    service.json("/api/rows", [row for site in range(1000) for row in records(0, 2, site=f"meter {site}")])
    service.json("/api/rows", records(0, 1405, site=name))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page, trouble = browser.new_page(viewport={"width": 375, "height": 700}), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda asked: asked.url.startswith((service.url, "data:")) or trouble.append(asked.url))
        expect.set_options(timeout=30_000)
        page.goto(service.url)
        expect(page.locator("#incidents")).to_contain_text(name)
        page.fill("#search", "meter 999")
        expect(page.locator("#feeds li")).to_have_count(1)
        page.locator("#incidents a", has_text=name).first.click()
        expect(page.locator(".chart")).to_contain_text("spike")
        service.json("/api/rows", records(1405, 1410, site=name))
        expect(page.locator("#facts")).to_contain_text("1,410 rows")
        assert page.evaluate("document.documentElement.scrollWidth") <= 375
        assert not trouble and page.locator("img").count() == 0
