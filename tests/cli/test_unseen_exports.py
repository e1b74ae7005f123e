"""Tiny files, with made-up values, in the layouts of real exports. Each should be read with no options."""

import csv
import datetime as dt
import io
import re
from pathlib import Path
from typing import NamedTuple

import pytest

from onlinekf.cli import main

FILES = Path(__file__).parents[1] / "data" / "exports"
MINUTE, HOUR, DAY = dt.timedelta(minutes=1), dt.timedelta(hours=1), dt.timedelta(days=1)


class Case(NamedTuple):
    times: list | None  # the rows' times, as the clock reads, whatever the zone; None if any will do
    channels: dict  # a pattern for a name -> its values, with None for a gap
    harmless: str = "$^"  # a pattern for columns that may be channels or not
    refusal: str | None = None  # a pattern for an error that names the cause, where that is enough
    shifts: tuple = ()  # other conventions for the same times


def every(start, step, count):
    return [dt.datetime.fromisoformat(start) + i * step for i in range(count)]


def months(year, month, count):
    return [dt.datetime(year + (month - 1 + i) // 12, (month - 1 + i) % 12 + 1, 1) for i in range(count)]


def years(first, count):
    return [dt.datetime(first + i, 1, 1) for i in range(count)]


class Within(NamedTuple):
    """A gap, or any value in this range."""

    low: float
    high: float


@pytest.fixture
def call(capfd):
    """The exit code, the output's rows, the notes, warnings and errors (without the path), and all of standard error."""

    def call(command, path, *options):
        with pytest.raises(SystemExit) as stop:
            main([command, str(path), *options])
        out, err = capfd.readouterr()
        said = [line.replace(str(path), "FILE") for line in err.splitlines() if line.startswith("onlinekf:")]
        return stop.value.code, list(csv.reader(io.StringIO(out))), said, err

    return call


def moment(text):
    """An ISO year, month, date or time as the clock reads; anything else stays text."""
    if not re.fullmatch(r"\d{4}(-\d\d){0,2}(T.*)?", text):
        return text
    return dt.datetime.fromisoformat(text + {4: "-01-01", 7: "-01"}.get(len(text), "")).replace(tzinfo=None)


def same(value, expected):
    if isinstance(expected, Within):
        return value is None or expected.low <= value <= expected.high
    return value == pytest.approx(expected)


def check(call, path, case):
    """`run` shows what was read; the three other commands must then take the file, and `forecast` must give dates."""
    code, table, said, _ = call("run", path)
    if code == 1 and case.refusal and re.search(case.refusal, said[-1], re.IGNORECASE):
        return
    assert code == 0, said
    header, *rows = table
    if case.times is not None:
        allowed = [case.times, *([time + shift for time in case.times] for shift in case.shifts)]
        assert [moment(row[0]) for row in rows] in allowed, said
    found = {name[:-4]: j - 1 for j, name in enumerate(header) if name.endswith("_now")}
    for part, expected in case.channels.items():
        names = [name for name in found if re.search(part, name, re.IGNORECASE)]
        assert len(names) == 1, f"one channel should match {part!r}, among {list(found)}: {said}"
        j = found.pop(names[0])
        values = [float(row[j]) if row[j] else None for row in rows]
        assert len(values) == len(expected) and all(map(same, values, expected)), (part, values)
    assert not [name for name in found if not re.search(case.harmless, name)], f"modelled as channels: {list(found)}"
    for command in "fill", "watch", "forecast":
        code, table, said, _ = call(command, path)
        assert code == 0, (command, said)
    if case.times is not None:
        assert moment(table[1][0]) > moment(rows[-1][0])


FLOW, HEAD = [3.41, 3.58, 3.52, 3.77, 3.69, 3.84], [12.7, 12.9, 13.2, 13.4, 13.1, 13.6]
WEATHER = {"T2m": [4.21, 5.48, 7.15, 9.02, 10.66, 11.93], "WS10m": [1.35, 1.62, 2.04, 2.41, 2.28, 2.77]}
NESTED = r"nested|inside|within|lists? of"
CASES = {
    # Campbell loggers: the first line always has eight cells.
    "toa5_narrower_than_its_first_line.dat": Case(every("2024-02-06 09:00", HOUR, 6), {"Flow": FLOW, "Head": HEAD}),
    "toa5_as_wide_as_its_first_line.dat": Case(
        every("2024-02-06 09:00", HOUR, 6), {"Flow": FLOW, "Head": HEAD}, harmless="BattV|PTemp|AirT|RH"
    ),
    # Open-Meteo
    "location_block_above.csv": Case(
        every("2024-02-06 09:00", HOUR, 8),
        {"temperature": [1.3, 2.6, 3.8, 4.9, 5.4, 5.1, 4.4, 3.2], "rain": [0, 0.2, 0.7, 0.1, 0, 0.3, 0, 0]},
    ),
    # NSRDB
    "metadata_pair_above_header.csv": Case(
        every("2021-03-09 09:00", 30 * MINUTE, 8),
        {
            "^GHI$": [212, 305, 398, 471, 540, 588, 611, 604],
            "^Temperature$": [4.1, 5.3, 6.6, 7.4, 8.9, 9.7, 10.2, 10.8],
            "Pressure": [891, 891, 892, 892, 890, 890, 889, 889],
        },
        harmless="^(DHI|DNI|Dew Point|Wind Speed|Wind Direction|Relative Humidity|Surface Albedo|Precipitable Water|column.*)$",
    ),
    # KNMI: the header starts with "#", and a line of the legend has as many commas.
    "legend_with_commas_above.txt": Case(
        every("2023-04-27", DAY, 8),
        {
            "^TG$": [103, 118, 126, None, 134, 121, 107, 142],
            "^NG$": [2, 5, 7, 8, 4, 1, 3, 6],
            "^PG$": [10132, 10118, 10094, 10071, 10102, 10155, 10168, 10140],
        },
    ),
    # KNMI: an hour may go by its end or its start.
    "hour_column_1_to_24.txt": Case(
        every("2023-10-17 21:00", HOUR, 8),
        {"^T$": [94, 87, 81, 76, 72, 69, 63, 65], "^P$": [10132, 10130, 10127, 10129, 10124, 10121, 10122, 10118]},
        shifts=(-HOUR,),
    ),
    # PVGIS
    "compact_date_colon_time.csv": Case(every("2020-04-12 06:00", HOUR, 6), WEATHER),
    "legend_below_table.csv": Case(every("2020-04-12 06:10", HOUR, 6), WEATHER, harmless=r"G\(i\)|H_sun"),
    # ENTSO-E, and a Green Button download
    "header_longer_than_rows.csv": Case(
        every("2024-01-15 22:00", HOUR, 6), {"Price": [81.4, 74.15, 66.02, -2.35, 58.77, 61.9]}, harmless="BZN"
    ),
    "usage_without_notes_cell.csv": Case(
        every("2024-02-06 09:00", HOUR, 6), {"USAGE": [0.41, 0.38, 0.52, 0.77, 0.69, 0.44]}, harmless="NOTES"
    ),
    "labview_two_header_blocks.lvm": Case(
        None, {"Voltage": [*FLOW, 3.71, 3.66], "Force": [*HEAD, 13.3, 13.0]}, harmless="X_Value|Comment"
    ),
    # Eurostat
    "flags_after_values.tsv": Case(
        years(2016, 6),
        {
            "XA": [41200, 41850, 42310, 42760, None, 43590],
            "XB": [905400, 907150, 910020, 912480, 915300, 916940],
            "XC": [128300, 129100, 129950, 130400, 131250, 132010],
        },
    ),
    # NASA POWER
    "months_across_columns.csv": Case(
        months(2021, 1, 24),
        {
            "T2M": [1.2, 2.4, 6.1, 9.8, 14.3, 18.2, 20.5, 19.9, 15.6, 10.7, 5.3, 2.1]
            + [0.8, 3.1, 5.7, 10.4, 15.0, 18.9, 21.2, 20.3, 15.1, 11.2, 6.0, 1.6],
            "WS10M": [5.1, 5.3, 4.8, 4.4, 4.0, 3.7, 3.6, 3.5, 3.9, 4.5, 4.9, 5.2]
            + [5.4, 5.6, 4.7, 4.3, 4.1, 3.8, 3.4, 3.6, 4.0, 4.6, 5.0, 5.1],
        },
    ),
    # Google Trends
    "less_than_one.csv": Case(months(2023, 1, 8), {"rain barrel": [0, Within(0, 1), Within(0, 1), 3, 18, 47, 100, 62]}),
    # Google Analytics
    "several_tables.csv": Case(
        None,
        {"Active": [14, 22, 19, 31, 27, 35]},
        harmless="New users",
        refusal=r"(second|another|several|more than one) (table|header)",
    ),
    "prometheus_range.json": Case(
        every("2024-02-06 09:00", MINUTE, 6), {"inlet": FLOW, "outlet": HEAD}, refusal=NESTED
    ),
    # USGS water services
    "series_nested_in_sites.json": Case(
        every("2024-02-06 09:00", HOUR, 6),
        {"Stage": [0.84, 0.97, 1.23, 1.41, 1.36, 1.18], "Flow": [12.6, 15.1, 21.8, 26.3, 24.9, 20.4]},
        refusal=NESTED,
    ),
    # ThingSpeak
    "status_list_of_numbers.csv": Case(every("2024-02-06 09:00", HOUR, 6), {"field1": FLOW, "field2": HEAD}),
    # Binance: column7 is the time at which the bar closes.
    "klines_close_time.csv": Case(
        every("2024-02-06 09:00", MINUTE, 6),
        {"column5": [52.88, 53.14, 52.67, 53.45, 53.92, 53.7]},
        harmless="column[2346]",
    ),
    # USCRN: the time is there twice, in UTC and by the local clock.
    "no_header_date_and_hhmm.txt": Case(
        every("2023-08-14 23:40", 5 * MINUTE, 6),
        {"column8": [24.9, 24.6, 24.4, 23.8, 23.1, 22.9]},
        harmless="column(1|6|7|9|11)$",
        shifts=(-5 * HOUR,),
    ),
    "serial_days_named_time.csv": Case(every("2024-02-06", DAY, 6), {"flow": FLOW, "head": HEAD}),
    # Grafana's formatted data
    "units_in_cells.csv": Case(
        every("2024-02-06 09:00", MINUTE, 6),
        {"inlet": [31.5, 31.9, 32.4, 32.1, 32.6, 32.2], "load": [41.2, 43.8, 40.5, 38.9, 42.1, 44.6]},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_file_is_read_with_no_options(call, name):
    check(call, FILES / name, CASES[name])


def test_a_workbook_with_a_block_about_the_site(call, tmp_path):
    book, times = pytest.importorskip("openpyxl").Workbook(), every("2024-02-06", DAY, 6)
    above = [["Made-up station"], ["Longitude", "Latitude", "Elevation"], [4.25, 50.75, 31], ["Readings"]]
    for row in *above, ["DAY", "flow", "head"], ["date", "l/s", "m"], *zip(times, FLOW, HEAD):
        book.active.append(row)
    book.save(tmp_path / "site.xlsx")
    check(call, tmp_path / "site.xlsx", Case(times, {"flow": FLOW, "head": HEAD}))


def test_one_odd_spelling_does_not_split_the_channels_in_silence(call):
    code, table, said, _ = call("fill", FILES / "site_spelt_two_ways.csv")
    assert code == 0, said
    assert table[0] == ["time", "site", "flow", "head"] or any("site" in line for line in said), table[0]


def test_the_lost_hour_of_spring_is_not_filled_in(call):
    code, table, said, _ = call("fill", FILES / "blank_row_for_the_lost_hour.csv", "--tz", "Europe/Berlin")
    assert code == 0, said
    assert [dt.datetime.fromisoformat(row[0]) for row in table[1:]] == every("2024-03-30 22:00+00:00", HOUR, 6)
    assert not any("repeated" in line for line in said), said


def test_uneven_posts_are_forecast_at_the_step_that_is_stated(call):
    code, table, said, err = call("forecast", FILES / "uneven_posts.csv")
    assert code == 0, said
    count, unit = re.search(r"Step: (?:about )?([\d.]+) ?(ms|s|min|h)", err).groups()
    stated = float(count) * {"ms": 0.001, "s": 1, "min": 60, "h": 3600}[unit]
    assert (moment(table[2][0]) - moment(table[1][0])).total_seconds() == pytest.approx(stated, rel=0.02)


def test_the_note_on_titles_is_not_cut_inside_a_number(call, tmp_path):
    rows = "".join(f"2024-02-{6 + i:02},{value}\n" for i, value in enumerate(FLOW))
    (tmp_path / "titles.csv").write_text("# a remark\n" * 25 + "day,flow\n" + rows)
    code, _, said, _ = call("forecast", tmp_path / "titles.csv")
    assert code == 0 and not any("17, 1 " in line for line in said), said
