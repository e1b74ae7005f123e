"""The service by POST and from a file. These need nothing but Python."""

import base64
import datetime as dt
import json
import resource
import signal
import subprocess

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import onlinekf as okf
from onlinekf.service import limits
from onlinekf.service.readings import from_message

from ..support import wait_for

pytestmark = pytest.mark.compiled
TIMES = [dt.datetime(2024, 1, 1) + dt.timedelta(hours=hour) for hour in range(1500)]
FLOW = 20 + 5 * np.sin(np.arange(1500) * np.pi / 12) + np.random.default_rng(0).normal(0, 0.3, 1500)
FLOW[1400] = 90


def records(start, stop, **others):
    return [{"time": TIMES[t].isoformat(), "flow": FLOW[t]} | others for t in range(start, stop)]


def test_acknowledged_rows_survive_a_kill_and_are_learnt_once(serve, tmp_path):
    service = serve("--state", tmp_path / "state")
    assert service.json("/api/rows", records(0, 1100)) == {"learnt": 1100, "repeated": 0}
    service.json("/api/rows", records(1100, 1200))
    service.kill()
    service.start()
    assert service.json("/api/rows", records(1150, 1500)) == {"learnt": 300, "repeated": 50}

    twin = okf.Monitor()
    twin.learn_many({"flow": FLOW}, t=TIMES)
    expected, found = twin.model.forecast_dist(24).to_frame(0.8), service.json("/api/forecast?horizon=24&level=0.8")
    assert list(found[0]) == ["time", *expected.columns] and found[0]["time"] == expected.index[0].isoformat()
    np.testing.assert_allclose([list(row.values())[1:] for row in found], expected)
    alarms = [(alarm["kind"], alarm["since"]) for alarm in service.json("/api/alarms")]
    assert alarms[-1] == ("spike", TIMES[1400].isoformat()) and len(alarms) == len(twin.incidents)
    assert service.json("/api/incidents")[-1].items() >= {"event": "ended", "channels": ["flow"]}.items()


def test_bad_requests_are_named_and_harm_nothing(serve):
    service, name = serve("--key", "site"), 'a"\n<b>'
    service.json("/api/rows", records(0, 50, site=name))
    for body, status, word in [
        (b"[{", 422, "JSON"),
        (records(50, 52, site=name) + [{"site": name, "flow": "high"}], 422, "record 3"),
        ([{"flow": 1}], 422, "site"),
        ([{"site": name, "flow": 1e200}], 422, "large"),
        ([{"site": name, "time": 3, "flow": 1}], 422, "number"),
        ([{"site": "wide"} | {f"c{j}": 1 for j in range(limits.CHANNELS + 1)}], 413, "channels"),
        (b" " * (limits.BODY + 1), 413, "bytes"),
    ]:
        found = service.ask("/api/rows", body)
        assert found[0] == status and word in found[1], found
    assert service.rows() == {name: 50}
    assert [service.ask(f"/api/forecast?{query}")[0] for query in ("key=z", "horizon=0", "level=2")] == [404, 422, 422]
    samples = {
        s.name: s for family in text_string_to_metric_families(service.ask("/metrics")[1]) for s in family.samples
    }
    assert samples["onlinekf_bad_messages_total"].value == 7
    assert samples["onlinekf_value"].labels == {"key": name, "channel": "flow"}
    assert service.ask("/", Origin="http://other.example")[0] == service.ask("/", Host="other.example")[0] == 403
    assert service.ask("/", Origin=service.url)[0] == service.ask("/docs")[0] == 200


def test_a_token_is_needed_beyond_the_loopback(serve, capfd):
    from onlinekf.cli import main

    with pytest.raises(SystemExit) as stop:
        main(["serve", "--host", "0.0.0.0"])
    assert stop.value.code == 2 and "ONLINEKF_TOKEN" in capfd.readouterr().err
    service = serve(env={"ONLINEKF_TOKEN": "secret"})
    offers = "", "Bearer wrong", "Bearer secret", "Basic " + base64.b64encode(b"any:secret").decode()
    assert [service.ask("/metrics", Authorization=offer)[0] for offer in offers] == [401, 401, 200, 200]


def test_a_full_disk_stops_the_acknowledgements(serve, tmp_path):
    service = serve("--state", tmp_path / "state", preexec_fn=lambda: signal.signal(signal.SIGXFSZ, signal.SIG_IGN))
    service.json("/api/rows", records(0, 10))
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    status, text = service.ask("/api/rows", records(10, 20))
    assert status == 507 and "cannot be written" in text and service.ask("/healthz")[0] == 503
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    assert service.json("/api/rows", records(10, 20))["learnt"] == 10 and service.ask("/healthz")[0] == 200


def lines(start, stop):
    return "".join(f"{TIMES[t]},{FLOW[t]}\n" for t in range(start, stop))


def test_a_file_is_followed_through_a_rotation(serve, tmp_path):
    (path := tmp_path / "feed.csv").write_text("time,flow\n" + lines(0, 30))
    service = serve(path)
    wait_for(lambda: service.rows() == {"": 30})
    with path.open("a") as file:
        file.write("oops,oops,oops\n" + lines(30, 40))
    path.rename(tmp_path / "feed.csv.1")
    path.write_text("time,flow\n" + lines(40, 60))
    wait_for(lambda: service.rows() == {"": 60})
    assert service.json("/page/overview")["counts"]["bad"] == 1


def test_a_pipe_that_ends_leaves_the_service_unhealthy(serve):
    service = serve("-", stdin=subprocess.PIPE, text=True)
    service.process.stdin.write("time,flow\n" + lines(0, 20) + lines(25, 40))
    service.process.stdin.close()
    wait_for(lambda: service.ask("/healthz")[0] == 503 and service.rows() == {"": 35})
    filled = service.json("/page/feed?key=")["channels"][0]["filled"]
    assert [row for row, value in enumerate(filled) if value is not None] == [20, 21, 22, 23, 24]


@pytest.mark.parametrize(
    ("payload", "retained", "values"),
    [
        ("21.5", False, {"value": 21.5}),
        ("ON", False, {"value": 1.0}),
        ("online", False, None),
        ("21.5", True, None),
        (json.dumps({"state": "ok", "air": {"t1": 3}, "ts": 1707210000}), True, {"air.t1": 3.0}),
    ],
)
def test_payloads(payload, retained, values):
    reading = from_message("plant/a", payload.encode(), retained, None)
    assert (reading and reading.values) == values
