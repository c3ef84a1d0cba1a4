"""Reading a series, carrying it about, and each way to get one wrong."""

import pickle
from datetime import date

import numpy as np
import pandas as pd
import pytest

import abm
from abm import limits
from tests.sampling import deaths, model

FILE = """\
[species.x]
[environment]
w = {{ file = "data/weather.csv", time = "date", value = "temp"{more} }}
[events]
death = {{ actor = "x", rate = "w", dies = true }}
[populations]
x = {{ count = 10 }}
[run]
until = {until}
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, more="", until=1):
        (tmp_path / "data").mkdir(exist_ok=True)
        (tmp_path / "data" / "weather.csv").write_text(text, encoding="utf-8")
        (tmp_path / "my.toml").write_text(FILE.format(more=more, until=until))
        return tmp_path / "my.toml"

    return save


def rows(dates):
    return "Date;Temp\n" + "".join(f"{each};{k}\n" for k, each in enumerate(dates.split("|")))


def numbers(scenario):
    table = scenario.to_dict()["environment"]["w"]
    return table["times"], table["values"]


def inline(series):
    return model({"death": deaths("w")}, {"x": 1}, environment={"w": series})


@pytest.mark.parametrize(
    ("dates", "last"),
    [
        ("2020-02-28|2020-03-01", 2),
        ("2020/2/28|2020/3/1", 2),
        ("20200228|20200301", 2),
        ("28.02.2020|01.03.2020", 2),
        ("2/28/20|3/1/20", 2),
        ("31/12/68|02/01/69", 2),
        ("31-Dec-99|2-Jan-00", 2),
        ("Friday, February 28th, 2020|Sunday, March 1st, 2020", 2),
        ("28. Februar 2020|1. März 2020", 2),
        ("2020年2月28日|2020年3月1日", 2),
        ("Feb 2020|Mar 2020", 29),
        ("2020-02|2020-03", 29),
        ("2/28/2020 12:00 AM|2/29/2020 6:00 PM", 1.75),
        ("28.02.2020 00:00|28.02.2020 24:00", 1),
        ("2020-03-28T12:00+01:00|2020-03-29T13:00+02:00", 1),
        ("28 Mar 2020 12:00:00 +0100|29 Mar 2020 11:00:00 GMT", 1),
        ("0|2,5", 2.5),
    ],
)
def test_dates_count_as_days(saved, dates, last):
    assert numbers(abm.load(saved(rows(dates)))) == ([0, last], [0, 1])


@pytest.mark.parametrize(("form", "last"), [("%d/%m/%Y", 31), ("%m/%d/%Y", 1), ("DD/MM/YYYY", 31)])
def test_day_and_month_are_never_guessed(saved, form, last):
    text = rows("01/01/2020|01/02/2020")
    with pytest.raises(abm.InputError, match=r"weather.csv:3: .*February.*January.*date_format"):
        abm.load(saved(text))
    assert numbers(abm.load(saved(text, f', date_format = "{form}"')))[0] == [0, last]


def test_a_row_of_totals_is_passed_over(saved):
    assert numbers(abm.load(saved(rows("0|1|Total")))) == ([0, 1], [0, 1])


def test_gaps_are_bridged_with_a_note(saved):
    path = saved("date,temp\n2020-01-04,4\n2020-01-03,NA\n2020-01-02,\n2020-01-01,1\n", until=3)
    found = abm.run(path, method="ode", set={"x.count": 1})
    assert found.populations["x"]["mean_field"][-1] == pytest.approx(np.exp(-7.5))
    assert any("w lacks 2 of its 4 values, first at t = 1" in note for note in found.notes)
    assert "2 values from 1 to 4, at t = 0 to 3, linear between, gaps bridged: 2" in abm.show(path)


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("date,tmp\n0,1\n1,2", "", r'weather.csv:1: there is no column "temp". Did you mean "tmp"'),
        ("date,temp\n0,1\n\n1,warm\n2,3", "", r'weather.csv:4: .*not "warm". Write a number'),
        ("date,temp\n0,1\n0.5,2", "", r"only from 0 to 0.5. Set until = 0.5 .* repeat"),
        ("date,temp\n0,NA\n0.5,2\n1,2", "", r"only from 0.5 to 1. Set start = 0.5 "),
        ("date,temp\n0,1\n1,2\n1,3", "", r"weather.csv:4: this time comes twice"),
        ("date,temp\n0,1\n,2\n1,3", "", r"weather.csv:3: this value has no time"),
        ("date,temp\n0,1\n1,NA", "", "two times or more"),
        (rows("2021-02-27|2021-02-28|2021-02-29"), "", r'weather.csv:4: "2021-02-29" is not a'),
        (rows("0|2"), ", repeat = 1", "repeat after 1, but its times span 2"),
        (rows("0|2"), ', between = "cubic"', 'expected "linear" or "step"'),
        (rows("0|2"), ", times = [0, 1]", "give either"),
        (rows("0|2"), ", repeats = 2", 'Did you mean "repeat"'),
    ],
)
def test_a_mistake_has_its_file_line_and_fix(saved, text, more, message):
    with pytest.raises(abm.InputError, match=rf"my.toml:3: environment.w.*{message}"):
        abm.load(saved(text, more))


def test_a_missing_file_and_one_too_long(saved, monkeypatch):
    path = saved(rows("|".join(map(str, range(500)))))
    monkeypatch.setattr(limits, "TABLE_ROWS", 100)
    with pytest.raises(abm.InputError, match="more rows than the limit of 100"):
        abm.load(path)
    (path.parent / "data/weather.csv").rename(path.parent / "data/wether.csv")
    with pytest.raises(abm.InputError, match=r'there is no file .* Did you mean "wether.csv"'):
        abm.load(path)


@pytest.mark.parametrize(
    ("series", "message"),
    [
        ({"times": [0, 1], "values": [1]}, "2 times and 1 values"),
        ({"times": [0, 2, 1], "values": [1, 2, 3]}, "entry 3: the times must rise"),
        ({"times": [0, 1], "values": [1, "a"]}, 'entry 2: expected a finite value, not "a"'),
        ({"times": 3, "values": [1]}, "expected a list of times"),
        ({"values": [1, 2]}, '"times" is missing'),
    ],
)
def test_mistakes_in_lists(series, message):
    with pytest.raises(abm.InputError, match=message):
        inline(series)


DAYS = pd.date_range("2020-01-01", periods=3)


@pytest.mark.parametrize(
    "series",
    [
        pd.Series([5, np.nan, 7]),
        pd.Series([7, None, 5], DAYS[::-1], "Int64"),
        pd.Series([5, None, 7], DAYS.to_period()),
        pd.Series([5, None, 7], DAYS - DAYS[0]),
        {"values": pd.Series([5, None, 7], DAYS.tz_localize("UTC"))},
        {"times": DAYS.to_numpy("M8[ns]"), "values": np.array([5, np.nan, 7])},
        {"times": pd.Series(DAYS), "values": pd.Series([5, None, 7])},
        {"times": [date(2020, 1, day) for day in (1, 2, 3)], "values": [5, "NA", 7]},
    ],
)
def test_from_python(series):
    scenario = inline(series)
    assert numbers(scenario) == ([0, 1, 2], [5, "NA", 7])
    assert scenario == abm.Scenario(scenario.to_dict()) == pickle.loads(pickle.dumps(scenario))


def test_series_that_begin_on_different_dates_are_warned_of():
    both = {"w": pd.Series([1, 2, 3], DAYS), "v": pd.Series([2, 3], DAYS[1:])}
    with pytest.warns(abm.ModelWarning, match="2020-01-02 00:00:00 here, but 2020-01-01"):
        model({"death": deaths("w * v")}, {"x": 1}, environment=both)


@pytest.mark.parametrize("length", [3, 1500])
def test_results_and_copies_need_no_file(saved, tmp_path, length):
    path = saved(rows("|".join(map(str, range(length)))))
    options = {"replicates": 20, "seed": 1, "workers": 1, "theory": False}
    first = abm.run(path, **options)
    first.save(tmp_path / "out")
    copy = abm.new(path, tmp_path / "elsewhere" / "copy.toml")
    (tmp_path / "data" / "weather.csv").unlink()
    for scenario in (abm.read(tmp_path / "out").scenario, copy):
        assert abm.run(scenario, **options).populations == first.populations
