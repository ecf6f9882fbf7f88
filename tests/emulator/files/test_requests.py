"""Every layout of a request trace gives the requests that it was written from."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from support.worlds import written
from ucran_emulator.files.findings import collecting
from ucran_emulator.files.requests import read_requests
from ucran_model import InputError
from ucran_model.scenario.sources import RequestFile

START = datetime(2024, 3, 1, 23, 58, tzinfo=UTC)
EVENTS = [(0, 7, 11), (50, 8, 12), (130, 7, 11), (131, 9, 13), (4000, 8, 11)]  # s, user, service
COUNTS = np.array([[3, 0, 6, 1], [0, 0, 2, 40], [1, 0, 0, 0]])  # [services, minutes]
BY_POSITION = {"columns": {"user": 1, "service": 2, "time": 4}}


def lines(template, zone=UTC):
    moments = ((START + timedelta(seconds=s)).astimezone(zone) for s, _, _ in EVENTS)
    return "".join(
        template.format(t=t, unix=int(t.timestamp()), user=user, service=service) + "\n"
        for t, (_, user, service) in zip(moments, EVENTS, strict=True)
    )


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(f"data/{name}", content)
    return buffer.getvalue()


def parquet(times):
    _, users, services = zip(*EVENTS, strict=True)
    columns = {"tags": [[1]] * 5, "time": times, "user": users, "item": map(float, services)}
    pq.write_table(pa.table({k: pa.array(v) for k, v in columns.items()}), buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        with collecting() as findings:
            log = read_requests(RequestFile(path=written(tmp_path / "trace", content), **options))
        return log, " ".join(findings.warnings)

    return read


CSV = "time,user,service\n" + lines("{unix},{user},{service}")
LOG = '{user} - a b [{t:%d/%b/%Y:%H:%M:%S %z}] "GET {service}?q=1 HTTP/1.1" 200 5 "-" "x [y], z"'
MOMENTS = [START + timedelta(seconds=s) for s, _, _ in EVENTS]
LAYOUTS = {
    "MovieLens": (lines("{user}::{service}::4.5::{unix}"), {}),
    "colons with a header": (CSV.replace(",", "::"), {}),
    "colons by position": (lines("{user}::{service}::x::{t:%F %T}::"), BY_POSITION),
    "colons around words": (lines("{user}::{service}::one of the best::{unix}"), BY_POSITION),
    "colons within cells": ("ip," + CSV.replace("\n1", "\nfe80::1,1"), {}),
    "spaces, then tabs": (
        lines("{user}\t{service}\t4\t{unix} ").replace("\t", " ", 6),
        BY_POSITION,
    ),
    "combined log": (lines(LOG, timezone(timedelta(hours=-4))), {}),
    "virtual host": (lines("example.org:443 " + LOG), {}),
    "no protocol": (lines('{user} - - [{t:%d/%b/%Y:%H:%M:%S %z}] "POST {service}" 200 -'), {}),
    "W3C log": (
        "#Version: 1.0\n#Fields: date time c-ip cs-uri-stem\n"
        + lines("{t:%F %T} {user} {service}"),
        {"columns": {"user": "c-ip"}},
    ),
    "gzip": (gzip.compress(CSV.encode()), {}),
    "bzip2": (bz2.compress(CSV.encode()), {}),
    "xz": (lzma.compress(CSV.encode()), {}),
    "zip": (zipped(a=CSV), {}),
    "zip member": (zipped(a="notes", b=CSV), {"member": "b"}),
    "Parquet": (parquet(pa.array(MOMENTS, pa.timestamp("ns", "Asia/Tokyo"))), {}),
    "Parquet durations": (parquet(pa.array([t - START for t in MOMENTS], pa.duration("ms"))), {}),
    "counts of one": ("time,user,service,count\n" + lines("{unix},{user},{service},1"), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_list_of_requests_in_any_layout(read, layout):
    content, options = LAYOUTS[layout]
    log, warnings = read(content, **options)
    users = [int(log.user_names[at]) for at in log.user]
    services = [int(log.service_names[at]) for at in log.service]
    assert list(zip(log.time_s - log.time_s[0], users, services, strict=True)) == EVENTS
    assert (log.facts["skipped_rows"], log.facts["duration_s"], warnings) == (0, 4000, "")


def table(header, rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


def by_minute(*before):
    return [[*before, 60 * m, *(n or "" for n in row * 1.0)] for m, row in enumerate(COUNTS.T)]


BY_SERVICE = [[k, *row] for k, row in enumerate(COUNTS)]
TALLY = [(60 * m, k, n) for (k, m), n in np.ndenumerate(COUNTS)]
COUNTED = {
    "count column": table(["time", "function", "Count"], TALLY),
    "Azure": table(
        ["HashOwner", "HashApp", "HashFunction", "Trigger", 1, 2, 3, 4],
        [["o", "a", k, "http", *row] for k, row in enumerate(COUNTS)],
    ),
    "times as headings": table(["page", *(f"2024-03-01 10:0{m}" for m in range(4))], BY_SERVICE),
    "Huawei": table(["day", "time", 0, 1, 2], by_minute(0)),
}


@pytest.mark.parametrize("layout", COUNTED)
def test_counts_are_spread_over_their_own_intervals(read, layout):
    log, warnings = read(COUNTED[layout])
    minutes = (log.time_s // 60 - log.time_s[0] // 60).astype(int)
    found = Counter(zip((int(log.service_names[at]) for at in log.service), minutes, strict=True))
    assert found == {at: count for at, count in np.ndenumerate(COUNTS) if count}
    assert np.diff(log.time_s[minutes == 3]).max() == pytest.approx(60 / 40)
    assert (log.facts["requests"], log.facts["services"], warnings) == (53, 3, "")
    assert log.facts["duration_s"] == (180 if layout == "count column" else 240)


def test_seconds_beside_numbered_days_are_no_clock(read):
    for rows in ([(0, 300 * n) for n in range(5)], [(n // 2, 85_800 + 300 * n) for n in range(5)]):
        log, warnings = read(table(["day", "time", 0, 1], [(*row, 1, 1) for row in rows]))
        assert (log.facts["duration_s"], warnings) == (1500, "")


def test_single_requests_of_many_services_do_not_arrive_together(read):
    log, _ = read(table(["function", 1, 2, 3], [[k, 1, 0, 0] for k in range(600)]), time_unit="h")
    assert np.histogram(log.time_s, 6, (3600, 7200))[0] == pytest.approx(100, abs=3)


@pytest.mark.parametrize("content", [COUNTED["Huawei"], COUNTED["count column"]])
def test_too_many_requests_are_refused_with_advice_that_works(read, content):
    content = content.replace(",40", ",400000000")
    with pytest.raises(InputError, match=r"limit of 10,000,000 requests.* sample = 0\.01"):
        read(content)
    assert len(read(content, sample=1e-5)[0].time_s) == 4000


def test_a_sample_keeps_its_share_of_a_list(read):
    log, _ = read(table(["time", "item"], [(s, s % 2) for s in range(2000)]), sample=0.1)
    assert np.bincount(log.service) == pytest.approx(100, abs=3)


@pytest.mark.parametrize(
    ("content", "warning", "settled"),
    [
        (table(["time", "item", "Anzahl"], TALLY), "count is not used .unused: Anzahl", "count"),
        ("time,item,total_requests\n0,a,5\n", "count is not used", "count"),
        ("time,item,customer_id\n0,a,5\n", "user is not used", "user"),
        ("time,item,views\n0,a,5\n9,a,7\n", "took a column for counts", "count"),
    ],
)
def test_a_column_that_may_matter_is_named_until_it_is_settled(read, content, warning, settled):
    assert re.search(warning, read(content)[1])
    for column in (3, False):
        assert read(content, columns={settled: column})[1] == ""


def test_columns_that_only_resemble_counts_are_not_taken(read):
    rows = [(n, n * n, "a", 512, "ES") for n in range(1, 9)]
    log, warnings = read(table(["n", "time", "model", "token_count", "country"], rows))
    assert (len(log.time_s), warnings) == (8, "")


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (table(["time", "ocr", "asr", "map"], by_minute()), "each column for the counts"),
        (table(["function", 0, 1, 2, 3], BY_SERVICE), "each numbered column for a minute"),
    ],
)
def test_a_wide_trace_of_no_known_layout_says_what_was_assumed(read, content, warning):
    log, warnings = read(content)
    assert len(log.time_s) == COUNTS.sum()
    assert warning in warnings


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CSV.replace("service", "film"), {}),
        (lines("{unix},{user},{service}"), {"columns": {"time": 1}}),
        (lines("{unix},{user},{service}"), {"columns": {"service": 3}}),
    ],
)
def test_a_list_with_unknown_columns_does_not_pass_for_a_wide_trace(read, content, options):
    with pytest.raises(InputError, match=r"found no columns for time\+service"):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "requests", "skipped", "warning"),
    [
        ("1;2;3;4\n" + lines("{user},{service},4,{unix}"), BY_POSITION, 5, 1, "first line 1"),
        ("1,2,3,?\n" + lines("{user},{service},4,{unix}"), BY_POSITION, 5, 1, "first line 1"),
        (lines(LOG) + "restarted\n" + lines(LOG.replace("GET ", "")), {}, 5, 6, "no log entry"),
        ("time,item,count\n0,a,2\n0,b,-1\n60,a,x\n", {}, 2, 2, "no readable count"),
        (COUNTED["Azure"].replace(",6,", ",x,"), {}, 47, 0, "hold no count"),
        (COUNTED["Azure"].replace(",3,4", ",?,4"), {}, 45, 0, "heading is no time"),
    ],
    ids=range(6),
)
def test_nothing_is_lost_in_silence(read, content, options, requests, skipped, warning):
    log, warnings = read(content, **options)
    assert (len(log.time_s), log.facts["skipped_rows"]) == (requests, skipped)
    assert warning in warnings


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f"])
def test_a_file_of_several_blocks_keeps_its_rows_and_line_numbers(read, spelling):
    offsets_s = np.arange(40_000) * 7.25
    note = '"' + "\n" * 3 + "." * 60 + '"'  # so that a block of the first half ends inside a cell
    rows = [
        f"{START + timedelta(seconds=s):{spelling}},s{n % 7},{note if n < 15_000 else '.' * 60}\n"
        for n, s in enumerate(offsets_s.tolist())
    ]
    rows.insert(30_000, "later,s1,\n")
    log, warnings = read("time,service,note\n" + "".join(rows))
    assert (log.time_s - START.timestamp() == offsets_s).all()
    assert (log.service == np.arange(40_000) % 7).all()
    assert f"first line {2 + 30_000 + 3 * 15_000}: 'later'" in warnings
