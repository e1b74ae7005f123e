import contextlib
import datetime as dt
import gzip
import hashlib
import json
import os
import pickle
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onlinekf as okf

from .. import zoo
from ..support import HERE, close
from ..zoo import ROWS, ZOO, drive

RELEASED = HERE / "data" / "format-1"


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.parametrize("learnt", [0, 40])
def test_a_loaded_model_goes_on_bit_for_bit(name, learnt, tmp_path):
    drive(model := ZOO[name](), ROWS[:learnt])
    okf.save(model, tmp_path / "m")
    np.testing.assert_array_equal(drive(zoo.load(tmp_path / "m", name), ROWS[learnt:]), drive(model, ROWS[learnt:]))
    assert os.listdir(tmp_path) == ["m"]


@pytest.mark.parametrize("name", zoo.RELEASED)
def test_version_one_files_still_open(name):
    """These files are never written again: each holds ZOO[name] after ROWS[:40], as released."""
    close(
        drive(okf.load(RELEASED / f"{name}.okf"), ROWS[40:]),
        json.loads((RELEASED / "next.json").read_text())[name],
        1e-7,
    )


@pytest.mark.parametrize(
    "file", sorted(HERE.glob("data/format-[2-9]/*.okf")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_later_files_still_open(file):
    said, recorded = drive(zoo.load(file, file.stem), ROWS[40:]), json.loads(file.with_name("next.json").read_text())
    if file.stem in ("auto", "monitor"):  # their methods may improve; trained ones are tested below
        assert np.sqrt(np.mean((said - recorded[file.stem]) ** 2)) < max(0.2, np.std(recorded[file.stem]))
    else:
        close(said, recorded[file.stem], 1e-7)


@pytest.mark.parametrize("name", zoo.RELEASED)
def test_released_pickles_still_open(name):
    """Like the files above, these were written by the release, and are never written again."""
    model = pickle.loads((HERE / "data" / "pickles-1" / f"{name}.pickle").read_bytes())
    close(drive(model, ROWS[40:]), drive(okf.load(RELEASED / f"{name}.okf"), ROWS[40:]), 1e-12)


def test_released_pickles_of_results_and_pipelines_still_open():
    things = pickle.loads((HERE / "data" / "pickles-1" / "others.pickle").read_bytes())
    close(things["pipeline"].predict_one({"a": 1.0, "b": 0.5}), things["pipeline_next"])
    assert things["transfer"] == okf.Transfer(1, 0, 1) and things["functions"][0] is okf.load
    assert things["fit"].ljung_box() == things["ljung_box"] and things["row"].values == {"a": 2.0}
    low, high = things["distribution"].interval(0.9)
    close(high - low, 2 * 1.6448536269514722 * np.sqrt(things["distribution"].cov.diagonal(axis1=1, axis2=2)))
    assert things["smoothed"].state.shape == (80, 2) and len(things["replay"].filled["a"]) == 80
    close(things["news"].move, things["news"].releases["a"].impact)
    assert okf.KalmanFilter(things["statespace"]).predict_one() == 0


def test_names_of_every_kind_and_several_targets(tmp_path):
    import datetime as dt

    names, model = ["é\n", 3, 2.5, ("a", 1), dt.date(2024, 1, 1), b"x", None, np.int64(7), dt.timedelta(1)], okf.RLS()
    model.learn_one(dict.fromkeys(names, 1.0), {"u": 1.0, "v": 2.0})
    okf.save(model, tmp_path / "m")
    assert okf.load(tmp_path / "m").weights == model.weights
    model.learn_one({frozenset(): 1.0}, {"u": 1.0})
    for unsaveable in model, [1, 2]:
        with pytest.raises(TypeError, match="saved"):
            okf.save(unsaveable, tmp_path / "m")
    assert len(okf.load(tmp_path / "m").weights["u"]) == len(names)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not an onlinekf checkpoint"),
        (lambda data: data[:15], "cut short"),
        (lambda data: data[:-1], "checksum"),
        (lambda data: data[:-99] + bytes([data[-99] ^ 1]) + data[-98:], "checksum"),
        (lambda data: data[:8] + b"\4" + data[9:], "version 4.*newer"),
    ],
)
def test_damage_is_named(damage, message, tmp_path):
    (tmp_path / "m").write_bytes(damage((RELEASED / "varma.okf").read_bytes()))
    with pytest.raises(okf.CheckpointError, match=message):
        okf.load(tmp_path / "m")


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    okf.save(okf.VARMA(3), tmp_path / "m")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        okf.save(okf.VARMA(4), tmp_path / "m")
    assert okf.load(tmp_path / "m").p == 3 and os.listdir(tmp_path) == ["m"]


def _replace(node, path, value):
    if isinstance(node, dict | list) and node and path:
        key = list(node)[path[0] % len(node)] if isinstance(node, dict) else path[0] % len(node)
        node[key] = _replace(node[key], path[1:], value)
        return node
    return value


@settings(max_examples=int(os.environ.get("FUZZ", 100)), derandomize="FUZZ" not in os.environ, deadline=None)
@given(
    st.sampled_from(list(zoo.RELEASED)),
    st.lists(st.integers(0, 40), min_size=4, max_size=24),
    st.sampled_from(
        [None, -1, 0, 3, 10**12, 0.5, "x", [], {"array": 0}, {"tuple": []}, {"float": "nan"}, {"dict": []}]
    ),
)
def test_invalid_content_under_a_valid_checksum(tmp_path_factory, name, path, value):
    data, file = (RELEASED / f"{name}.okf").read_bytes()[:-32], tmp_path_factory.getbasetemp() / "fuzzed"
    size = struct.unpack_from("<Q", data, 12)[0]
    header = json.dumps(_replace(json.loads(data[20 : 20 + size]), path, value)).encode()
    data = data[:12] + struct.pack("<Q", len(header)) + header + data[20 + size :]
    file.write_bytes(data + hashlib.sha256(data).digest())
    with contextlib.suppress(okf.CheckpointError):
        assert type(okf.load(file)) is type(ZOO[name]())


def test_a_timedelta_and_numpy_names(tmp_path):
    feed = okf.Nowcaster(okf.VARMA(), freq=dt.timedelta(minutes=7))
    feed.learn_one({np.int64(3): 1.0}, t="2024-01-01")
    okf.save(feed, tmp_path / "feed")
    loaded = okf.load(tmp_path / "feed")
    assert (loaded.freq, loaded.latest, loaded.nowcast()) == (feed.freq, feed.latest, {3: 1.0})


def second_release(name):
    return pickle.loads(gzip.decompress((HERE / "data" / "pickles-2" / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", sorted(file.stem for file in (HERE / "data" / "format-2").glob("*.okf")))
def test_the_second_releases_pickles_still_open(name):
    saved = okf.load(HERE / "data" / "format-2" / f"{name}.okf")
    close(drive(second_release(name), ROWS[40:]), drive(saved, ROWS[40:]), 1e-12)


@pytest.mark.compiled
def test_trained_models_of_the_second_release_keep_what_they_had_learnt():
    things, t = second_release("trained"), np.arange(3000, 3024)
    truth = 50 + 10 * np.sin(t * np.pi / 12) + 4 * (t // 24 % 7 > 4) + 2 * ((t**2 * 0.4142135) % 1)
    auto = things["auto"]
    column = next(j for j, name in enumerate(auto.names) if name != "b")
    then, now = (
        np.abs(np.reshape(mean, (24, -1))[:, column] - truth).mean()
        for mean in (things["forecast"].mean, auto.forecast_dist(24).mean)
    )
    assert now < 1.1 * then
    assert things["active"] and [(a.channel, a.kind) for a in things["monitor"].active] == [
        (a.channel, a.kind) for a in things["active"]
    ]
    assert things["monitors"].active and len(things["fleet"].forecast(24)) == 24
    assert len(things["replay"].to_frame()) and len(things["watched"].to_frame()) and len(things["backtest"].to_frame())
