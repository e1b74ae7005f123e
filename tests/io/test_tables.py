import datetime as dt
import gzip
import io
import json
import os
import threading
import tracemalloc
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onlinekf as okf

from ..support import shared

CLEAN = "date,température,load\n2024-01-12,1.5,12000.25\n2024-01-13,,980\n2024-01-14,-3.25,1500\n"
DAYS = [dt.date(2024, 1, day) for day in (12, 13, 14)]
VALUES = [[1.5, 12000.25], [np.nan, 980], [-3.25, 1500]]
GERMAN = "date;température;load\n12.01.2024;1,5;12.000,25\n13.01.2024;;980\n14.01.2024;-3,25;1.500\n"
FRAME = pd.DataFrame({"date": DAYS, "température": np.array(VALUES)[:, 0], "load": np.array(VALUES)[:, 1]})
HEAD, BODY = CLEAN.split("\n", 1)


def read(data, **options):
    reader = okf.read_table(io.BytesIO(data.encode() if isinstance(data, str) else data), **options)
    rows = list(reader)
    return reader, [row.time for row in rows], [list(row.values.values()) for row in rows]


def dated(layout):
    return "".join(f"{line}\n" for line in [HEAD, *(f'"{d:{layout}}"{r[10:]}' for d, r in zip(DAYS, BODY.split()))])


def zipped(*texts):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for i, text in enumerate(texts):
            archive.writestr(zipfile.ZipInfo(f"table{i}.csv"), text, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def workbook():
    FRAME.to_excel(data := io.BytesIO(), index=False)
    return data.getvalue()


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").strip(),
    "gzip in two parts": gzip.compress(CLEAN[:40].encode()) + gzip.compress(CLEAN[40:].encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "semicolons": GERMAN,
    "declared separator": "sep=;\n" + GERMAN.replace("12.000", "12\u202f000"),
    "thousands": CLEAN.replace("12000.25", '"12,000.25"').replace("1500", '"1,500"'),
    "titles": 'Plant report,,\nExported:,2024-02-01,\n"by A, B\nand C"\n\n' + CLEAN,
    "units": f"{HEAD}\n,°C,kW\n{BODY}",
    "codes": f"{HEAD}\nTransform:,5,2\n{BODY}",
    "comments": f"# made today\n{CLEAN}# the end\n",
    "blank rows": CLEAN.replace("\n2024-01-13", "\n\n,,\n2024-01-13") + "\n\n",
    "blank columns": "".join(f",{line},,\n" for line in CLEAN.split()),
    "two files joined": CLEAN.replace("2024-01-14", f"{HEAD}\n2024-01-14"),
    "text and row numbers": FRAME.assign(site="north").to_csv(),
    "newest first": FRAME[::-1].to_csv(index=False),
    **{f"missing {na}": CLEAN.replace(",,", f",{na},") for na in ("NA", "N/A", "ND", ".", "#N/A", "null", " ")},
    **{f"date {f}": dated(f) for f in ("%m/%d/%Y", "%d/%m/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%B %d, %Y")},
    "split date": CLEAN.replace("date", "Year,Month,Day").replace("2024-01-", "2024,1,"),
    "spreadsheet days": CLEAN.replace("2024-01-12", "45303")
    .replace("2024-01-13", "45304")
    .replace("2024-01-14", "45305"),
    "long, by name": FRAME.melt("date").dropna().to_csv(index=False),
    "json lines": '{"date": "2024-01-12", "température": 1.5, "load": 12000.25}\n{"load": 980, "date": "2024-01-13"}\n'
    '{"date": "2024-01-14", "température": "-3.25", "load": 1500}',
    "fenced": f"```csv\n{CLEAN}```\n",
    "full-width digits": CLEAN.replace(",1.5,", ",１．５,"),
    "bracketed negative": CLEAN.replace("-3.25", "(3.25)"),
    "trailing minus": CLEAN.replace("-3.25", "3.25-"),
    "thousands as k": CLEAN.replace("1500", "1.5K"),
    "total row": f"{CLEAN}Total,-1.75,14480.25\n",
    "json records": FRAME.astype({"date": str}).to_json(orient="records", indent=1),
    "json arrays": json.dumps(FRAME.astype({"date": str}).replace(np.nan, None).to_dict("list")),
    "zip": zipped(CLEAN),
    "workbook": workbook(),
    "parquet": FRAME.to_parquet(),
    "gzipped parquet": gzip.compress(FRAME.set_index("date").to_parquet()),
}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(form):
    reader, times, values = read(FORMS[form])
    days = (
        [dt.datetime.combine(day, dt.time()) for day in DAYS] if form == "workbook" else DAYS
    )  # it has no plain dates
    assert reader.names == ["température", "load"] and times == days
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("1.5,2\n3,4\n", ["column1", "column2"], [[1.5, 2], [3, 4]]),
        ("0,1\n0.5,2\n3,4.5\n", ["0", "1"], [[0.5, 2], [3, 4.5]]),
        ("flow\n1,5\n2,25\n", ["flow"], [[1.5], [2.25]]),
        ("a,b\n-,-\n1,2\n,\n3,4\n,\n", ["a", "b"], [[1, 2], [np.nan] * 2, [3, 4]]),
        ("a,b\nNA,NA\n1,2\n", ["a", "b"], [[np.nan] * 2, [1, 2]]),
        ("a,a\n5%,$7\n", ["a", "a_2"], [[5, 7]]),
        ("t,1,2\n0.5,3,4\n1.0,5,6\n", ["1", "2"], [[3, 4], [5, 6]]),
        ('{"a": 1}\n{"b": {"c": true}}\n', ["a", "b.c"], [[1, np.nan], [np.nan, 1]]),
    ],
)
def test_headers_and_timeless_tables(text, names, values):
    reader, _, found = read(text)
    assert reader.names == names
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("ts", "1711846800", {}),
        ("", "1711846800000", {}),
        ("time", "2024-03-31T03:00:00+02:00", {}),
        ("time", "31/03/2024 3:00 AM CEST", {}),
        ("time", '"Sun, 31 Mar 2024 01:00:00 GMT"', {}),
        ("date,time", "31.03.2024,03.00.00", {"tz": "Europe/Berlin"}),
        ("date,hour", "2024-03-31,1", {"tz": "UTC"}),
        ("j,m,d,h", "2024,Mar,31,1", {"time": ["j", "m", "d", "h"], "tz": "UTC"}),
    ],
)
def test_spellings_of_one_instant(header, cells, options):
    assert read(f"{header},v\n{cells},1\n", **options)[1] == [dt.datetime(2024, 3, 31, 1, tzinfo=dt.UTC)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", ["2024-03-30 23:00", "2024-10-26 23:00"])
@pytest.mark.parametrize("naive", [False, True])
@pytest.mark.parametrize("step", [1, -1])
def test_clock_changes_make_no_gap(start, naive, step):
    times = pd.date_range(start, periods=8, freq="h", tz="Europe/Berlin")
    text = pd.DataFrame({"v": range(8)}, times.tz_localize(None) if naive else times)[::step].to_csv()
    _, found, values = read(text, freq="h", tz="Europe/Berlin" if naive else None)
    assert [time.timestamp() for time in found] == [time.timestamp() for time in times]
    assert values == [[v] for v in range(8)]


def test_what_cannot_be_known_is_said():
    with pytest.raises(okf.TableError, match="'1,234'.*--decimal"):
        read('a,b\n"1,234",5\n')
    assert read('a,b\n"1,234",5\n', decimal=".")[2] == [[1234, 5]]
    with pytest.warns(match="--decimal"):
        assert read("a;b\n1,234;5\n")[2] == [[1.234, 5]]
    text = "date,v\n01/02/2024,1\n01/03/2024,2\n"
    with pytest.warns(match="--dates"):
        assert read(text)[1] == ["01/02/2024", "01/03/2024"]
    with pytest.raises(okf.TableError, match="--dates"):
        read(text, freq="D")
    assert len(read(text, freq="D", dates="dmy")[1]) == 30


def test_sentinels():
    text = "a;b\n" + "1,5;2\n" * 5 + "-200,0;-2,00E2\n"
    assert np.isnan(read(text, na=-200)[2][-1]).all()
    with pytest.warns(match="--na -200") as caught:
        read(text)
    assert len(caught) == 1


def test_grids_and_irregular_times():
    text = "t,v\n0,1\n2,2\n8,3\n8,4\n6,5\n"
    with pytest.warns(match="uneven.*--freq") as caught:
        assert len(read(text)[1]) == 5
    assert len(caught) == 1
    with pytest.warns(match="period has passed"):
        reader, times, values = read(text, freq="2")
    assert times == [0, 2, 4, 6, 8] and reader.skipped == 2
    np.testing.assert_array_equal(np.ravel(values), [1, 2, np.nan, np.nan, 3])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-01-15,oops,1", "line 5, column 'température': 'oops'"),
        ("2024-01-15,1e999,1", "line 5, column 'température'.*finite"),
        ("2024-01-15,1", "line 5, column 'load'.*2 cells"),
        ("2024-01-15,1,2,3", "line 5.*4 cells"),
        ("2024-13-45,1,2", "line 5, column 'date'"),
        ('2024-01-15,"1,2', "line 5.*quotation"),
        ("2924-01-15,1,2", "line 5.*jumps"),
    ],
)
def test_a_bad_row_stops_or_is_counted(row, message):
    text, seen = f"{CLEAN}{row}\n2024-01-16,1,2\n", []
    with pytest.raises(okf.TableError, match=message):
        seen.extend(okf.read_table(io.StringIO(text), freq="D"))
    assert len(seen) == 3
    with pytest.warns(match="skipped"):
        reader, times, _ = read(text, freq="D", skip_bad=True)
    assert reader.skipped == 1 and times[-1].day == 16


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"", {}, "empty"),
        (b"a,b\n" + b"1" * 5_000_000, {}, "longer than the limit"),
        (b"1," * 20_000, {}, "limit of 10,000 columns"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], {}, "cut short"),
        (b"PK\x03\x04 and so on", {}, "spreadsheet"),
        (b"PAR1\x15 and so on", {}, "Parquet"),
        (b'[{"a": 1}', {}, "not a valid JSON"),
        (b"a,b\nx,y\n", {}, "no column of numbers"),
        (CLEAN, {"columns": ["z"]}, "no column 'z'"),
        (CLEAN, {"encoding": "ascii"}, "not ascii"),
        (CLEAN, {"encoding": "klingon"}, "encoding"),
        (CLEAN, {"tz": "Mars/Base"}, "zone"),
        (CLEAN, {"long": True}, "not a long table"),
        ("a\n1\n", {"freq": "D"}, "needs dates"),
        ("time,a\n1000,1\n1001,2\n", {"freq": "D"}, "needs dates"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(data, options, message):
    with pytest.raises(okf.TableError, match=message):
        read(data, **options)


@pytest.mark.parametrize(
    "parts",
    [
        ["t,a\n1,5\n", "2,6\n\n", "3,7\n"],
        ['{"t": 1, "a": 5}\n', '{"t": 2, "a": 6}\n', '{"t": 3, "a": 7}\n'],
        ["t,name,value\n1,a,5\n2,b,0\n", "2,a,6\n", "3,a,7\n3,b,0\n"],
    ],
)
def test_a_pipe_is_answered_row_by_row(parts):
    source, sink = os.pipe()
    guard = threading.Timer(20, os.close, [sink])
    guard.start()
    with open(source, "rb", buffering=0) as pipe:
        rows = None
        for part, expected in zip(parts, (5, 6, 7)):
            os.write(sink, part.encode())
            rows = rows or iter(okf.read_table(pipe))
            assert next(rows).values["a"] == expected
    guard.cancel()
    os.close(sink)


def test_memory_does_not_grow():
    def peak(count):
        data = io.BytesIO(("t,a\n" + "".join(f"{t},1.5\n" for t in range(count, 0, -1))).encode())
        tracemalloc.start()
        assert sum(1 for _ in okf.read_table(data)) == count
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(30_000) < 1.3 * peak(10_000)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [
        ("sensors/beijing_changping.csv", (35_064, 11), dt.datetime(2013, 3, 1)),
        ("markets/FRB_H15.csv", (10_638, 9), dt.date(1981, 9, 1)),
        ("markets/eurofxref-hist.csv", (6983, 41), dt.date(1999, 1, 4)),
        ("macro/fred_md.csv", (787, 126), dt.date(1959, 1, 1)),
    ],
)
def test_real_tables_need_no_options(name, shape, first):
    _, times, values = read(shared(name).read_bytes())
    assert np.shape(values) == shape and times[0] == first and times == sorted(times)


@settings(max_examples=int(os.environ.get("FUZZ", 150)), derandomize="FUZZ" not in os.environ, deadline=None)
@given(
    st.sampled_from(list(FORMS)),
    st.lists(
        st.tuples(
            st.floats(0, 1), st.integers(0, 30), st.binary(max_size=4) | st.text('019,;.:-+/"#{}eT \n').map(str.encode)
        )
    ),
    st.fixed_dictionaries(
        {},
        optional={
            "freq": st.sampled_from(["D", "h", "1"]),
            "skip_bad": st.just(True),
            "tz": st.just("Europe/Berlin"),
            "key": st.just("load"),
        },
    ),
)
def test_damage_ends_in_rows_or_a_clear_error(form, edits, options):
    data = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    for place, cut, added in edits:
        data = data[: int(place * len(data))] + added + data[int(place * len(data)) + cut // 8 :]
    try:
        with warnings.catch_warnings(action="ignore"):
            reader, _, values = read(data, **options)
        assert all(len(row) == len(reader.names) for row in values) and not np.isinf(values).any()
    except okf.TableError as error:
        assert "the table" in str(error) or "--" in str(error)


@pytest.mark.parametrize(
    ("texts", "second"),
    [
        (["2024Q1", "2024Q2"], dt.date(2024, 6, 1)),
        (["Jan-24", "Feb-24"], dt.date(2024, 2, 1)),
        (["20240112", "20240113"], dt.date(2024, 1, 13)),
        (["2023", "2024"], dt.date(2024, 1, 1)),
        (["13/01/2024 01:00 +01:00", "13/01/2024 02:00 +01:00"], dt.datetime(2024, 1, 13, 1, tzinfo=dt.UTC)),
    ],
)
def test_quarters_months_years_and_offsets(texts, second):
    header, freq = ("year,a\n", "Y") if len(texts[0]) == 4 else ("date,a\n", None)
    rows = list(okf.read_table(io.StringIO(header + "".join(f"{text},1\n" for text in texts)), freq=freq))
    assert rows[1].time == second


def test_four_digit_times_on_a_numeric_grid_are_not_years():
    rows = okf.read_table(io.StringIO("time,a\n1000,1\n1020,2\n"), freq="10")
    assert [row.time for row in rows] == [1000, 1010, 1020]


def test_a_gap_on_a_grid_keeps_the_zone_and_repeated_names_stay_apart():
    text = "time,a,a\n2024-01-01T00:00+01:00,1,2\n2024-01-01T02:00+01:00,3,4\n"
    rows = list(okf.read_table(io.StringIO(text), freq="h"))
    assert rows[1].time.isoformat() == "2024-01-01T01:00:00+01:00" and rows[2].values == {"a": 3, "a_3": 4}


def test_an_empty_key_and_a_damaged_gzip():
    with pytest.raises(okf.TableError, match="line 3.*empty"):
        read("id,a\nk,1\n,2\nk,3\n", key="id")
    with pytest.raises(okf.TableError, match="gzip"):
        read(gzip.compress(CLEAN.encode())[:10] + b"\xff" * 40)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "column",
    [
        [97, 98, 99, 100, 99, 98, 96, 99, 97, 95, 99, 98] * 3,  # a real 99
        np.cumsum([3, 0, 7, 1, 1, 4] * 6).tolist(),  # a meter that only rises
        [9950, 9999, 10020, 9987, 9999, 10100] * 6,
        [-1010, -999, -985, -1002, -999, -970] * 6,
    ],
)
def test_look_alikes_stay_as_they_are(column):
    table = pd.DataFrame({"time": pd.date_range("2024", periods=36, freq="h"), "a": column, "b": np.sin(np.arange(36))})
    assert [row[0] for row in read(table.to_csv(index=False))[2]] == column


@pytest.mark.parametrize(
    "data, message",
    [
        (lambda: zipped("a,b\n" + "1,2\n" * 30_000_000), "limit"),
        (lambda: zipped(CLEAN, CLEAN), "one table"),
        (lambda: "[" * 100_000, "limit"),
    ],
    ids=["a zip that unpacks too far", "two tables", "nesting"],
)
def test_the_limits_of_containers(data, message):
    with pytest.raises(okf.TableError, match=message):
        read(data())
