"""Nothing is misread in silence: each message names the cause, the line and the way out."""

import pytest

import torchpf as pf

# The text, the message, the settings that resolve it, and the values that they give.
AMBIGUOUS = [
    ("a,b\n1,2\n3,MM\n", "line 3: 'MM' in 'b'.*missing='MM'", {"missing": "MM"}, None),
    ("a,b\nMM,MM\n1,2\n", "line 2: 'MM' in 'a'.*missing='MM'", {"missing": "MM"}, None),
    ("a,b\n1,about 2\n3,4\n5,6\n", "line 2: 'about 2'", {"missing": "about 2"}, None),
    ("a,b\n1,2\n3,1_0\n", "line 3: '1_0'", {"missing": "1_0"}, None),
    ("a,b\n1,2\n#DIV/0!,4\n", "line 3: '#DIV/0!'", {"missing": "#DIV/0!"}, None),
    ("a,b\n1,2\n3,inf\n", "line 3: 'b' is infinite.*missing='inf'", {"missing": "inf"}, None),
    ("site,b\nA,1\nB,2\n", "line 2: 'A' in 'site'.*columns=", {"columns": "b"}, [1, 2]),
    ("y;z\n1.120;1\n963;2\n", "line 2: '1.120'.*decimal=','", {"decimal": ","}, [1120, 963]),
    ("y;z\n1,120;1\n963;2\n", "line 2: '1,120'.*decimal='.'", {"decimal": "."}, [1120, 963]),
    ("y\tz\n1,125\t1\n", "line 2: '1,125'.*decimal=','", {"decimal": ","}, [1.125]),
    ("y\tz\n1.125\t1\n963\t2\n", "line 2: '1.125'", {"decimal": ","}, [1125, 963]),
    ("y\tz\n1.120\t1,5\n1.157\t2\n", "line 2: '1.120'", {"decimal": ","}, [1120, 1157]),
    ("y;z\n1,120;1.5\n1,157;2\n", "line 2: '1,120'", {"decimal": "."}, [1120, 1157]),
    ("y\ninf\n1\n", "line 2: 'y' is infinite", {"missing": "inf"}, None),
    ("y\n#DIV/0!\n1\n", "line 2: '#DIV/0!'", {"missing": "#DIV/0!"}, None),
    ("level\n1,5\n2,5\n", "line 2: '1,5' may be one number or two", {"decimal": ","}, [1.5, 2.5]),
    ("a,b\n1,2,5\n2,3,5\n", "line 1 has 2 names for 3.*header=False", {"header": False}, [1, 2]),
    ("a,b\n1,2\n\nc,d\n5,6\n", "line 4: 'c'.*header=4", {"header": 4}, [5]),
    (
        "date,y\n01/02/2020,1\n02/02/2020,2\n",
        "line 2: the order of day, month and year.*time_format='%d/%m/%Y' for 2020-02-01",
        {"time_format": "%d/%m/%Y"},
        [1, 2],
    ),
    (
        "date,y\n2020-01-01,1\n2020-01-02,2\n2020-01-02,4\n",
        "line 4: the time 2020-01-02 is repeated.*line 3.*repeated=",
        {"repeated": "mean"},
        [1, 3],
    ),
]


@pytest.mark.parametrize(("text", "message", "settings", "values"), AMBIGUOUS)
def test_the_message_names_the_setting_that_resolves_it(read, text, message, settings, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    observations = read(text, **settings)
    if values is None:
        assert observations.values.isnan().any()
    else:
        assert observations.values[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("", {}, "is empty"),
        ("year,flow\n", {}, "no rows of numbers"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "line 3 has 3 fields where the table has 2"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", {}, "line 3 has 2 fields where the table has 3"),
        ("a;b\n1.5;1\n2,5;2\n", {}, "line 3: '2,5'.*decimal mark '.'"),
        ("year,flow\n1871,2\n", {"columns": "flwo"}, "Did you mean 'flow'"),
        ("a,b (m)\n1.5,2.5\n", {"columns": "a, b"}, r"give a list: \['a', 'b'\]"),
        (
            "spring_flow (m3/s),Flow flag,overflow\n1,2,3\n",
            {"columns": "flow"},
            r"mean 'spring_flow \(m3/s\)' or 'Flow flag'\?",
        ),
        ("1,2\n", {"columns": "flow"}, "no names were found.*positions from 0 to 1"),
        ("a,b\n1,2\n", {"columns": 2}, "position 2.*has 2 columns"),
        ("a,b\n1,2\n", {"missing": {"c": 1}}, "missing asks for 'c'"),
        ("t,y\n1,2\n,3\n4,5\n", {"time": "t"}, "line 3 has no time"),
        ("t,y\n1871,2\n1872,3\n187E,5\n", {"time": "t"}, "line 4: '187E' is not a time"),
        ("t,y\n2020-02-28,2\n2020-02-30,3\n", {"time": "t"}, "line 3: '2020-02-30'"),
        ("y,m,d,v\n2021,2,28,1\n2021,2,29,1\n", {"time": [0, 1, 2]}, "line 3: 29 is not a day"),
        ("a,b\n1,2\n", {"dt": 0.1}, "pass time="),
        ("a,b\n1,2\n", {"time_format": "%Y"}, "pass time="),
        ("site,v\nNorth,MM\nSouth,2\nEast,3\n", {"columns": "v"}, "line 2: 'MM'"),
        ("[\n1.5,\n2.5\n]\n", {}, "is JSON"),
        ("<html>\n404\n</html>\n", {}, "is a web page"),
        ("a,b\n1,2\n", {"header": 0}, "counted from 1"),
        ("a,b\n1,2\n", {"encoding": "nonsense"}, "encoding must be"),
        ("a,b\n1,2\n", {"separator": ", "}, "separator must be one character"),
    ],
)
def test_errors(read, text, settings, message):
    with pytest.raises(ValueError, match=message):
        read(text, **settings)


@pytest.mark.parametrize("settings", [{"columns": 1.5}, {"time": True}, {"missing": [[1]]}])
def test_a_setting_of_the_wrong_type_is_named(read, settings):
    with pytest.raises(TypeError, match=f"{next(iter(settings))} must be"):
        read("a,b\n1,2\n", **settings)


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        pf.read_observations(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y\n315.7\n-99.99\n316\n", r"line 3: -99.99 in 'y'.*missing=\{'y': -99.99\}"),
        ("y\n0\n4000\n-999\n", "line 4: -999"),
        ("y\n1.2\n99.00\n3\n", "line 3: 99 in"),
        ("y\n280\n1e20\n", r"line 3: 1e\+20"),
        ("a,b\n1,\n2,\n", "no values at all in 'b'"),
        ("y\n1\n\n3\n", "line 3 is blank"),
        ("y\nMM\n1\n2\n", "line 2: 'MM' was not read as data"),
        ("a,b\n1,2\n,\n3,4\n", "line 3 is empty"),
        ("a,b\n1,2\n3,4\n5\n", "line 4 has 1 field"),
        ("a,b\n1,2\n3,4\nx,6\n", "line 4: 'x 6' was left out"),
        ("a,b\n1,2\n3,4\nabout 5,6\n", "line 4: 'about 5 6' was left out"),
        ("a,b\n1,2\n3,4\n\nc. 5,6\n", "line 5: 'c. 5 6' was left out"),
        ("y\n1\n2\nno data\n", "line 4: 'no data' was left out"),
        ("0,1\n1.5,2\n", "header=1"),
        ("about 1.5\n2\n3\n", "line 1: 'about 1.5' was read as the name"),
        ("#DIV/0!\n2\n3\n", "line 1: '#DIV/0!' was read as the name"),
        ("y\n-\n2\n3\n", "line 2 is empty"),
        (",y\n0,1.5\n1,2.5\n4,3.5\n", "does not rise evenly.*time=0"),
        ("date,y\n2020-01-02,1\n2020-01-01,2\n2020-01-03,3\n", "line 3.*out of order"),
    ],
)
def test_doubts_give_one_warning_at_the_call(read, text, message):
    with pytest.warns(UserWarning, match=message) as caught:
        read(text)
    assert len(caught) == 1
    assert caught[0].filename.endswith("conftest.py")


@pytest.mark.parametrize(
    "values", [[20, 99, 350], [-9.5, -9.99, -8], [97, 98, 99], [456, 999, 1370]]
)
def test_real_values_that_resemble_codes_pass(read, values):
    assert read("y\n" + "\n".join(map(str, values))).values[:, 0].tolist() == values


def test_a_guessed_code_page_is_named_when_it_matters(read):
    content = "расход,b\n1,2\n".encode("cp1251")
    with pytest.warns(UserWarning, match="Windows-1252.*encoding="):
        read(content)
    with pytest.raises(ValueError, match="Windows-1252.*encoding="):
        read(content, columns="расход")
    assert read(content, encoding="cp1251").names == ("расход", "b")
