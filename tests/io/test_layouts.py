"""Tables as loggers, archives and data services export them."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lleest
from lleest import Data

TIMES, VALUES = [0, 0.5, 3], [4.5, 6.25, 5]
HOURS, DAYS = {"time_unit": "hours"}, {"time_unit": "days"}
Y, PLAIN = {"values": "y"}, "time,y\n0,4.5\n0.5,6.25\n3,5\n"
GZIPPED = gzip.compress(PLAIN.encode(), mtime=0)  # or its test's name would vary between workers


def read(text, **options):
    return lleest.read_data(
        io.BytesIO(text if isinstance(text, bytes) else text.encode()), **options
    )


def assert_holds(data, times=TIMES, values=VALUES):
    np.testing.assert_allclose(data.times, times, atol=1e-9)
    np.testing.assert_array_equal(data.values, np.reshape(values, (len(times), -1)))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("row,time,y\n1,0,4.5\n2,0.5,6.25\n3,3,5\n", {}),
        ("ID,time,y\n7,0,4.5\n7,0.5,6.25\n7,3,5\n", Y),
        ('"","time","y"\n"1",0,4.5\n"2",0.5,6.25\n"3",3,5\n', {}),
        ('"time" "y"\n"1" 0 4.5\n"2" 0.5 6.25\n"3" 3 5\n', Y),
        (
            'Plot 1\n"#","Date Time",y\n1,05/13/24 11:30 PM,4.5\n'
            "2,05/14/24 12:00 AM,6.25\n3,05/14/24 02:30 AM,5\n",
            Y | HOURS,
        ),
        ("9;0;4.5\n9;0.5;6.25\n9;3;5\n", {"time": 2, "values": 3}),
        ("0 4.5\n0.5 6.25\n3 5\n", {"names": ["t", "y"]}),
        ("0 4.5\n0.5 6.25\n3 5\n", {"header": False}),
        ("# A survey\n# time y\n0 4.5\n0.5 6.25\n3 5\n", Y),
        (
            "#      decimal  mean\n# no   date     y\n  1    0.00     4.5\n"
            "  2    0.50     6.25\n  3    3.00     5\n",
            Y | {"time": "date"},
        ),
        ("time,y\nh,mg/L\n,Avg\n0,4.5\n0.5,6.25\n3,5\n", Y),
        ("Date,Time,y\n2024-01-01,23:30,4.5\n2024-01-02,00:00,6.25\n2024-01-02,2:30,5\n", HOURS),
        (
            "y,d,c\n4.5,2024-01-01,23:30\n6.25,2024-01-01,24:00\n5,2024-01-02,2:30\n",
            HOURS | {"time": ["d", "c"]},
        ),
        (
            "year,month,day,hour,minute,y\n2023,12,31,23,30,4.5\n2024,1,1,0,0,6.25\n2024,1,1,2,30,5\n",
            HOURS,
        ),
        ("time,y\n0 days 00:00:00,4.5\n30min,6.25\nPT3H,5\n", HOURS),
        (
            "time,y\n1700000000,4.5\n1700001800,6.25\n1700010800,5\n",
            HOURS | {"date_format": "unix"},
        ),
        ("time,y\n202312312330,4.5\n202401010000,6.25\n202401010230,5\n", HOURS),
        (
            "time,y\n2024-03-31 01:30 GMT+0100,4.5\n"
            "2024-03-31 03:00 GMT+0200,6.25\n2024-03-31 03:30 GMT,5\n",
            HOURS,
        ),
        ("time,name,value\n0,y,4.5\n0,z,1\n0.5,y,6.25\n3,y,5\n4,z,2\n", Y),
        ("site,0,0.5,3\ny,4.5,6.25,5\nz,1,2,3\n", Y | {"wide": True, "header": 1}),
        ("time,y\n0,$4.50\n0.5,$6.25\n3,$5\n", {}),
        ("time;y\n0;4,5 %\n0,5;6,25 %\n3;5 %\n", {}),
        (GZIPPED, {}),
        *((pack(PLAIN.encode()), {}) for pack in (bz2.compress, lzma.compress)),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_layout_gives_the_plain_result(text, options):
    assert_holds(read(text, **options))


@pytest.mark.parametrize(
    ("stamps", "options", "dates"),
    [
        ("199012|199101", {}, "1990-12-01|1991-01-01"),
        ("12.1990|1.1991", {}, "1990-12-01|1991-01-01"),
        ("1990Q4|1991-Q1|Q2 1991", {}, "1990-10-01|1991-01-01|1991-04-01"),
        ("1990M12|1991-01|Feb 1991", {}, "1990-12-01|1991-01-01|1991-02-01"),
        ("2020-W53|2021-W01", {}, "2020-12-28|2021-01-04"),
        ("2020-W53|2021-W01", {"date_format": "%G-W%V"}, "2020-12-28|2021-01-04"),
        ("Dec-68|Jan-69", {"date_format": "%b-%y"}, "1968-12-01|1969-01-01"),
        ("Mon 12/02/2024|Fri 01/03/2024", {"dayfirst": True}, "2024-02-12|2024-03-01"),
        ("10:00 12/02/2024|10:00 13/02/2024", {}, "2024-02-12 10:00|2024-02-13 10:00"),
        ("1610-01-01|2024-01-01", {}, "1610-01-01|2024-01-01"),
    ],
)
def test_periods_and_dates(stamps, options, dates):
    rows = "".join(f"{stamp},{i}\n" for i, stamp in enumerate(stamps.split("|")))
    data = read("when,y\n" + rows, **DAYS, **options)
    expected = [datetime.datetime.fromisoformat(date) for date in dates.split("|")]
    assert list(data.calendar.dates(data.times)) == expected
    assert_holds(data, [(date - expected[0]).days for date in expected], range(len(expected)))


FORMS = (
    "%Y-%m-%d %H:%M|%d/%m/%Y %H:%M|%a %d.%m.%Y %H:%M|%m/%d/%Y %I:%M %p|%d %b %Y %H:%M|%Y%m%d%H%M"
)


@given(
    st.lists(st.integers(0, 10**7), min_size=2, max_size=6, unique=True).map(sorted),
    st.sampled_from(FORMS.split("|")),
    st.sampled_from([None, "stated"]),
)
def test_dates_are_read_rightly_or_refused(minutes, form, stated):
    dates = [datetime.datetime(1990, 1, 1) + datetime.timedelta(minutes=m) for m in minutes]
    text = "when,y\n" + "".join(f"{date:{form}},{i}\n" for i, date in enumerate(dates))
    try:
        outcome = read(text, time_unit="minutes", dayfirst=stated and "%m/%d" not in form)
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert (stated, "dayfirst" in outcome) == (None, True)
    else:
        assert_holds(outcome, np.subtract(minutes, minutes[0]), range(len(dates)))


def test_a_temperature_is_not_taken_for_the_time():
    assert_holds(read("step,T\n1,20\n2,21\n3,25\n"), [1, 2, 3], [20, 21, 25])


def test_rows_without_times_take_a_spacing():
    assert_holds(read("y\n4.5\n6.25\n5\n", spacing=2, origin=10), [10, 12, 14])
    data = read("y\n4.5\n6.25\n5\n", spacing=1, origin="2024-01-31", time_unit="months")
    assert list(data.calendar.dates(data.times).day) == [31, 29, 31]


def test_long_and_wide_tables_with_several_series():
    text = "id,t,what,x\na,0,u,1\na,0,v,2\na,1,v,3\nb,0,v,4\n"
    first, second = read(text, by="id", long=["what", "x"])
    assert_holds(first, [0, 1], [[1, 2], [np.nan, 3]])
    assert_holds(second, [0], [[np.nan, 4]])
    first, second = read("land,code,2001,2002,2003\nA,x,1,,3\nB,y,4,5,6\n", by="land")
    assert_holds(first, [2001, 2002, 2003], [1, np.nan, 3])
    assert (second.name, second.values.sum()) == ("B", 15)


def test_missing_codes_match_by_value_and_words_become_inputs():
    text = "t,y,sex,smokes\n0,-9999.00,F,yes\n1,2,M,No\n2,-9.999e3,F,TRUE\n"
    data = read(text, missing=-9999, inputs=["sex=F", "smokes"])
    assert_holds(data, [0, 1, 2], [np.nan, 2, np.nan])
    np.testing.assert_array_equal(list(data.inputs.values()), [[1, 0, 1]] * 2)
    with pytest.warns(UserWarning, match="never 'W'"):
        read(text, values="y", inputs="sex=W")


def test_archives_parquet_frames_and_standard_input(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data/a.csv", PLAIN)
        archive.writestr("README", "About")
    with pytest.raises(ValueError, match="set sheet"):
        lleest.read_data(tmp_path / "a.zip")
    assert_holds(lleest.read_data(tmp_path / "a.zip", sheet="data/a.csv"))
    dates = [datetime.datetime(2024, 1, 1) + datetime.timedelta(hours=t) for t in TIMES]
    assert_holds(read(pd.DataFrame({"when": dates, "y": VALUES}).to_parquet(), **HOURS))
    frame = pl.DataFrame({"when": dates, "y": [4.5, None, 5.0]})
    assert_holds(Data.from_frame(frame, **HOURS), TIMES, [4.5, np.nan, 5])
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(GZIPPED)))
    assert_holds(lleest.read_data("-"))


@pytest.mark.parametrize(("one", "other"), [("Site A", "SITE A"), ("Blé", "Ble\u0301")])
def test_series_whose_names_look_alike_get_a_warning(one, other):
    with pytest.warns(UserWarning, match="differ only in"):
        assert len(read(f"id,t,y\n{one},0,1\n{other},1,2\n", by="id")) == 2


def workbook(*rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


def cut_short(raw):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(raw)) as whole, zipfile.ZipFile(buffer, "w") as cut:
        for name in whole.namelist():
            cut.writestr(name, whole.read(name)[: -150 if "sheet1" in name else None])
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,time,y\n1,0,1\n1,1,2\n2,0,3\n", Y, "set by"),
        ("t,y\n23:00,1\n00:00,2\n01:00,3\n", HOURS | {"date_format": "%H:%M"}, "midnight"),
        ("t,y\n2024-01-01 10:05,1\n", HOURS | {"date_format": "%Y-%m-%d %H:%m"}, "date_format"),
        ("t,y\n202052,1\n202101,2\n", {"time_unit": "weeks"}, "a year and a week"),
        ("t,y\n1700000000,1\n1700000060,2\n", HOURS, "Unix time"),
        ("t\ty\n0\t1.234\n1\t987\n2\t996\n", {}, "set decimal"),
        ("t,y\n0,$1\n1,€2\n", {}, "not in \\$"),
        ("t,y\n0,1%\n1,0.02\n", {}, "not in %"),
        ("y\n1\n\n2\n3\n", {"spacing": 1}, "blank row"),
        ("t,y,sex\n0,1,F\n1,2,M\n", {"inputs": "sex"}, "sex=F"),
        ("t,y,id\n0,1,東京\n".encode("cp932"), {"by": "id"}, "set encoding"),
        *((PLAIN.replace("0.5", x), {}, "row 3.*not a number") for x in ("#DIV/0!", "#####")),
        (PLAIN, {"values": 3}, "no column 3"),
        (GZIPPED[:-9], {}, "not a readable"),
        (workbook(["t", "y"], [0, "=1+1"]), {}, "'=1\\+1' is a formula"),
        (cut_short(workbook(["t", "y"], [0, 1], [1, 2])), {}, "not a readable .xlsx"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_what_would_be_misread_is_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)
