import pytest

from abm import InputError, limits
from abm.scenario.tables import read_table


@pytest.fixture
def table(tmp_path):
    def saved(text, *names, encoding="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "data.csv", names, **options)

    return saved


@pytest.mark.parametrize("names", [(), ("day", "wärme")])
@pytest.mark.parametrize(
    "text",
    [
        "day,wärme\n1,-2.5\n2,1234.5\n",
        "Day;WÄRME\r\n1;-2,5\r\n2;1.234,5\r\n",
        "sep=;\nday;wärme;\n1;−2,5;\n2;1 234,5;\n",
        'At the lake,\n,\nday, wärme\n1, "-2.5"\n\n# a storm\n2, "1,234.5"\nSource: a log\n',
        "day\twärme\n1\t-2,5\n2\t1234,5",
        "  day wärme\n    1  -2.5\n    2 1234.5\n",
        '"","day","wärme"\n"1",1,-2.5\n"2",2,1234.5\n',
        "day|wärme\n1|-25e-1\nday|wärme\n2|1'234.5\n",
    ],
)
def test_spellings_of_one_table(table, text, names):
    found = table(text, *names)
    assert found.numbers(found.column("day")).tolist() == [1, 2]
    assert found.numbers(found.column("wärme")).tolist() == [-2.5, 1234.5]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(table, encoding):
    assert table("day,wärme\n1,2\n", encoding=encoding).header == ["day", "wärme"]


def test_a_header_in_a_comment_and_a_row_of_units(table):
    assert table("# day rain\n1 2\n", "day", "rain").header == ["day", "rain"]
    assert table("day,rain\nd,mm\n1,2\n2,3\n", "day", "rain").lines == [3, 4]


@pytest.mark.parametrize("header", ["", "Links\n", "from,to,weight\n", "A title\nFrom,To,Weight\n"])
def test_a_list_of_names_keeps_its_first_row(table, header):
    assert table(f"{header}oak,elm\nelm,ash\n", "from", "to").texts(0) == ["oak", "elm"]
    found = table(f"{header}oak,elm\nelm,ash,0.5\nash,oak,2\n", "from", "to")
    assert found.texts(2) == ["", "0.5", "2"]


@pytest.mark.parametrize(
    "text", ["1,2\n3,4\n", "Cover\n1 2\n3 4\n", ",0,1\n0,1,2\n1,3,4\n", "V1;V2\n1;2\n3;4\n"]
)
def test_grids(table, text):
    assert table(text).grid().tolist() == [[1, 2], [3, 4]]


def test_columns(table):
    assert table("tree cover\n1.5\n2\n").grid().tolist() == [[1.5], [2]]
    assert table("cover\n1,5\n2\n", one_column=True).grid().tolist() == [[1.5], [2]]


def test_other_numbers_settle_what_a_mark_means(table):
    assert table("a;b\n1.234;0,5\n").numbers(0) == [1234]
    assert table("a\tb\n1,234\t0,5\n").numbers(0) == [1.234]
    assert table("a,b\n1.234,1\n").numbers(0) == [1.234]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,rain\n1,2\n\n2,wet\n", 'data.csv:4: expected a number in column "rain", not "wet"'),
        ("day,rain\n1,wet\n2,2\n3,2\n", 'data.csv:2: expected a number in column "rain"'),
        ("day,rain\n1,2\n2,\n", "data.csv:3: .* not an empty cell"),
        ("day,rain\n1,1e999\n", "data.csv:2: expected a number"),
        ("Title\nday,rains\n1,2\n", 'data.csv:2: there is no column "rain". Did you mean "rains"'),
        ("day,rain,rain\n1,2,3\n", '2 columns are called "rain"'),
        ("1,2\n3,4\n", "Add a first row that names the columns"),
        ("day,rain\n1,2,5\n2,3,5\n", "data.csv:2: this row has 3 cells"),
        ('day,rain\n1,"1,234"\n2,987\n', "data.csv:2: .* may have decimals or thousands"),
        ('day,rain,note\n1,2,"wet\n2,3,\n3,4,\n', "data.csv:2: a quote is not closed"),
        ("day,rain\n", "no rows of data"),
        ("PK\3\4\0\0", "Save it as CSV"),
    ],
)
def test_mistakes(table, text, message):
    def rain():
        found = table(text, "day", "rain")
        return found.numbers(found.column("rain"))

    with pytest.raises(InputError, match=message):
        rain()


def test_the_size_limit(table):
    with pytest.raises(InputError, match="more rows than the limit"):
        table("1\n" * (2 * limits.TABLE_ROWS + 2))
