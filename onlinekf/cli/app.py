"""The commands' arguments and help."""

import csv
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .. import __version__
from .console import usage

app = typer.Typer(
    help="Forecasts, filled gaps and alarms for streaming feeds.",
    epilog="""\b
Examples:
  onlinekf demo
  onlinekf forecast sensors.csv --horizon 36h
  onlinekf fill sensors.csv --out filled.csv
  tail -n +1 -f sensors.csv | onlinekf watch -

\b
Exit codes: 0 done, 1 bad data, 2 bad option, 3 unusable state or model file,
4 a file cannot be read or written, 130 or 143 stopped by a signal.""",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)

File = Annotated[str, Argument(metavar="FILE", help="A table, or - for standard input.")]
Plot = Annotated[str | None, Option(metavar="FILE", help="Draw a picture to this .png, .svg or .pdf.")]
Level = Annotated[float, Option(min=0.001, max=0.999999, metavar="P", help="The coverage of the intervals.")]
Freq = Annotated[str | None, Option(metavar="F", help="A grid such as 15min, h, D, B or M: skipped periods are gaps.")]
Key = Annotated[str | None, Option(metavar="COL", help="Keep one model for each value of this column.")]
Out = Annotated[str | None, Option(metavar="FILE", help="Write to this file instead of standard output.")]
State = Annotated[str | None, Option(metavar="FILE", help="Checkpoint to this file, and resume from it.")]


Live = Annotated[str, Argument(metavar="SOURCE", help="A table, - for standard input, or mqtt://HOST/TOPIC.")]
Port = Annotated[int, Option(min=0, max=65535, metavar="N", help="The port of the page.")]
Follow = Annotated[bool, Option("--follow", help="Follow the file as it grows and is rotated.")]


def _text(metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text)


def _listed(text: str | None) -> tuple[str, ...]:
    names = next(csv.reader([" ".join(text.splitlines())])) if text else []
    return tuple(dict.fromkeys(name.strip() for name in names))


def _table_options(
    columns: Annotated[str | None, _text("A,B", "The channels. By default, every column of numbers.")] = None,
    time: Annotated[str | None, _text("COL", "The time's column, or columns, or 'none'.")] = None,
    na: Annotated[list[str] | None, _text("TEXT", "Text or a number that means missing. May be repeated.")] = None,
    long: Annotated[bool | None, Option("--long/--wide", help="Whether rows are (time, name, value).")] = None,
    delimiter: Annotated[str | None, _text("CHAR", "What separates cells, or 'tab'.")] = None,
    decimal: Annotated[str | None, _text(".|,", "The decimal mark.")] = None,
    dates: Annotated[str | None, _text("dmy|mdy|ymd", "The order of day, month and year.")] = None,
    tz: Annotated[str | None, _text("ZONE", "The zone of local times, such as Europe/Berlin.")] = None,
    encoding: Annotated[str | None, _text("NAME", "The text's encoding, such as cp1250.")] = None,
    header: Annotated[int | None, Option(min=0, metavar="LINE", help="The header's line, or 0 for none.")] = None,
    skip_bad: Annotated[bool, Option("--skip-bad", help="Skip and count bad rows, instead of stopping.")] = False,
    keep_codes: Annotated[bool, Option("--keep-codes", help="Read numbers such as -999 as they stand.")] = False,
) -> Any:
    from ..io.tables.sheet import Options

    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    with usage():
        how = long, delimiter, decimal, dates, tz, encoding, header, skip_bad, keep_codes
        return Options(_listed(columns), _listed(time), tuple(na or ()), None, None, *how)


def _reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reader's options, which reach it as its first argument."""
    shared, own = inspect.signature(_table_options).parameters, inspect.signature(command).parameters

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        command(_table_options(**{name: given.pop(name) for name in shared}), **given)

    parameters = [*list(own.values())[1:], *shared.values()]
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapped


def _version(asked: bool) -> None:
    if asked:
        print(f"onlinekf {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    pass


@app.command(epilog="\b\nExample:\n  onlinekf demo --plot demo.png")
def demo(
    plot: Plot = None,
    live: Annotated[bool, Option("--live", help="Replay the feed on the page of `serve`.")] = False,
    port: Port = 8765,
) -> None:
    """Forecast a real sensor feed, fill its gaps and catch its faults."""
    from .commands.demo import replay, show

    replay(port) if live else show(plot)


@app.command(
    epilog="""\b
Examples:
  onlinekf serve 'mqtt://localhost/plant/#' --state plant.db --publish onlinekf
  onlinekf serve sensors.csv

\b
The environment may hold ONLINEKF_TOKEN, ONLINEKF_MQTT_USER, ONLINEKF_MQTT_PASSWORD
and ONLINEKF_MQTT_CA, a file of certificates to trust."""
)
@_reads_tables
def serve(
    options: Any,
    source: Annotated[
        str | None, Argument(metavar="[SOURCE]", help="mqtt://HOST/TOPIC, mqtts://, a growing file, or -.")
    ] = None,
    host: Annotated[str, _text("ADDRESS", "Any but the loopback needs ONLINEKF_TOKEN.")] = "127.0.0.1",
    port: Port = 8765,
    state: State = None,
    key: Key = None,
    publish: Annotated[str | None, _text("TOPIC", "Send alarms, incidents and forecasts under this topic.")] = None,
) -> None:
    """Forecast and watch live feeds, with a page, an HTTP API and metrics for Prometheus.

    Rows come from the SOURCE, or by POST to /api/rows.
    """
    from .commands.serve import serve

    serve(source, options, host, port, state, key, publish)


@app.command("inspect", epilog="\b\nExample:\n  onlinekf inspect sensors.csv")
@_reads_tables
def inspect_file(options: Any, file: File, key: Key = None, freq: Freq = None) -> None:
    """Show how a table is read, with the option that changes each guess."""
    from .commands.inspect import inspect
    from .job import Job

    inspect(Job(file, key, freq, None, None), options)


@app.command(
    epilog="""\b
Examples:
  onlinekf forecast sensors.csv --horizon 36h --plot next.png
  onlinekf forecast meters.csv --key meter --horizon 7 --out next.csv"""
)
@_reads_tables
def forecast(
    options: Any,
    file: File,
    horizon: Annotated[str | None, _text("N|36h", "Rows or a duration; 24, or as far as the inputs go.")] = None,
    holidays: Annotated[str | None, _text("CODE", "A country or region, such as DE or US-NY.")] = None,
    inputs: Annotated[
        str | None, _text("A,B", "Columns that are known ahead: their rows go on past the channels'.")
    ] = None,
    key: Key = None,
    freq: Freq = None,
    level: Level = 0.9,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Write dated forecasts of every channel, with intervals, as CSV.

    For each channel NAME: the forecast, NAME_lo and NAME_hi. The closing table has a backtest.
    """
    from .commands.forecast import forecast
    from .job import Job

    forecast(Job(file, key, freq, out, plot, level=level), options, horizon, holidays, _listed(inputs))


@app.command(
    epilog="""\b
Examples:
  onlinekf fill sensors.csv --mark --max-gap 6h --out filled.csv
  tail -n +1 -f feed.csv | onlinekf fill - --causal"""
)
@_reads_tables
def fill(
    options: Any,
    file: File,
    causal: Annotated[bool, Option("--causal", help="Use only the past, and write each row as it comes.")] = False,
    mark: Annotated[bool, Option("--mark", help="Add a column NAME_filled, which is 1 in a filled gap.")] = False,
    max_gap: Annotated[str | None, _text("N|6h", "Leave longer gaps empty: a number of rows, or a duration.")] = None,
    key: Key = None,
    freq: Freq = None,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Write the table with its gaps filled, skipped periods included, as CSV.

    Observed values stay as they are, and text columns are carried along.
    """
    from .commands.fill import fill
    from .job import Job

    fill(Job(file, key, freq, out, plot), options, causal, mark, max_gap)


@app.command(
    epilog="""\b
Examples:
  onlinekf watch sensors.csv --plot alarms.png
  mosquitto_sub -t 'plant/#' -F %J | onlinekf watch - --state plant.okf"""
)
@_reads_tables
def watch(
    options: Any,
    file: Live,
    follow: Follow = False,
    incidents: Annotated[
        bool, Option("--incidents", help="Write a line when an incident opens, and one when it ends.")
    ] = False,
    false_alarms: Annotated[
        float | None, _text("SHARE", "The share of sound values that may raise an alarm; 0.0001 by default.")
    ] = None,
    silence: Annotated[
        str | None, _text("30s", "How long a pipe may be quiet. By default, this follows the feed's habits.")
    ] = None,
    key: Key = None,
    freq: Freq = None,
    state: State = None,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Write a JSON line for each alarm, as it happens.

    A line has the time, channel, kind, value and expected value, the time since when, and the number of its
    incident. The kinds are spike, shift, noisy, stuck, silent and relation.
    """
    from .commands.watch import watch
    from .job import Job

    watch(Job(file, key, freq, out, plot, state, follow=follow), options, false_alarms, silence, incidents)


@app.command(
    epilog="""\b
Examples:
  onlinekf run sensors.csv --na -200 --plot sensors.png > estimates.csv
  tail -n +1 -f feed.csv | onlinekf run - --freq h --state feed.okf --out estimates.csv
  onlinekf run meters.jsonl.gz --key meter --p 1"""
)
@_reads_tables
def run(
    options: Any,
    file: Live,
    follow: Follow = False,
    p: Annotated[int | None, Option("--p", min=0, metavar="N", help="Autoregressive lags; 2 by default.")] = None,
    q: Annotated[int | None, Option("--q", min=0, metavar="N", help="Moving-average lags; 0 by default.")] = None,
    forgetting: Annotated[float | None, _text("F", "The weight that each row leaves the past; 1 by default.")] = None,
    model: Annotated[str | None, _text("FILE", "Start from this saved model instead of a new VARMA.")] = None,
    auto: Annotated[bool, Option("--auto", help="Use Auto instead of a VARMA, with the step from the times.")] = False,
    horizon: Annotated[
        int | None, Option(min=1, max=100_000, metavar="N", help="Add the forecast for N rows after each row.")
    ] = None,
    key: Key = None,
    freq: Freq = None,
    level: Level = 0.9,
    state: State = None,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Learn a feed row by row, and write its estimates and forecasts as CSV.

    For each channel NAME: the value, NAME_now (the value, else its estimate), and NAME_pred, NAME_lo and
    NAME_hi (made before the row was seen). --horizon adds NAME_ahead, NAME_ahead_lo and NAME_ahead_hi.
    """
    from .commands.run import stream
    from .job import Job

    shape = {name: value for name, value in {"p": p, "q": q, "forgetting": forgetting}.items() if value is not None}
    stream(Job(file, key, freq, out, plot, state, level, follow), options, shape, model, auto, horizon)


@app.command(
    epilog="""\b
Examples:
  onlinekf fit airline.csv --order 0,1,1 --seasonal 0,1,1,12 --save airline.okf
  onlinekf fit furnace.csv --target co2 --order 2,0,0 --input gas:delay=3,num=2,den=2 --plot fit.png"""
)
@_reads_tables
def fit(
    options: Any,
    file: File,
    target: Annotated[str | None, _text("COL", "The series to model, if there are several.", "--target", "--y")] = None,
    order: Annotated[str, _text("p,d,q", "The orders of the noise.")] = "1,0,0",
    seasonal: Annotated[str | None, _text("P,D,Q,s", "Its seasonal orders and period.")] = None,
    inputs: Annotated[
        list[str] | None, _text("COL[:delay=N,num=N,den=N,start=estimate]", "An input. May be repeated.", "--input")
    ] = None,
    constant: Annotated[str | None, _text("yes|no|NUMBER", "By default, estimated if nothing is differenced.")] = None,
    criterion: Annotated[str, _text("NAME", "least-squares, exact or marginal.")] = "exact",
    max_iter: Annotated[int, Option(min=0, metavar="N", help="The most iterations.")] = 50,
    freq: Freq = None,
    save: Annotated[str | None, _text("FILE", "Save the model, for run --model.", "--save", "--out")] = None,
    plot: Plot = None,
) -> None:
    """Fit a seasonal ARIMA model with transfer-function inputs, and print its summary."""
    from .commands.fit import build, estimate

    estimate(
        build(order, seasonal, inputs or [], constant), file, options, target, freq, criterion, max_iter, save, plot
    )


@app.command(
    epilog="""\b
Examples:
  onlinekf nowcast vintages/ --spec spec.csv --target GDPC1 --period 2016Q4 --plot gdp.png
  onlinekf nowcast releases.csv --target gdp --transform gdp=pca --transform jobs=chg"""
)
@_reads_tables
def nowcast(
    options: Any,
    files: Annotated[
        list[str],
        Argument(
            metavar="FILE...",
            help="Vintages named by date, their folder, or one file of (release, period, series, value).",
        ),
    ],
    target: Annotated[str, _text("SERIES", "The series to nowcast.")],
    period: Annotated[str | None, _text("DATE", "Its period. By default, the first that no release holds.")] = None,
    spec: Annotated[str | None, _text("FILE", "A table of the SeriesID to use, and their Transformation.")] = None,
    transform: Annotated[
        list[str] | None, _text("SERIES=RULE", "lin, log, chg, pch, pca or dlog. May be repeated.")
    ] = None,
    factors: Annotated[
        str | None, _text("N|auto", "The factors, or auto to have them chosen; by default 2, or 1 under 8 series.")
    ] = None,
    p: Annotated[int, Option("--p", min=1, metavar="N", help="The factors' lags.")] = 1,
    freq: Annotated[str, _text("F", "The period of the fastest series.")] = "M",
    window: Annotated[int, Option(min=1, max=1000, metavar="N", help="How many periods stay open to revision.")] = 24,
    level: Level = 0.9,
    plot: Plot = None,
) -> None:
    """Follow one number through data releases, and split each move into news, as CSV.

    A factor model is fitted to the history in the first release, and then held fixed.
    """
    from .commands.nowcast import Job, follow, read_factors

    follow(
        Job(files, target, period, spec, transform or [], read_factors(factors), p, freq, window, level, plot), options
    )
