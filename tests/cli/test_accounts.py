"""Random tables from other libraries' writers: every value comes back, and every row is counted."""

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxmono.cli.reading import Dialect, read_columns

HEADINGS = [("name", "x", "y"), ("#id", "0", "1"), ("name", "2023", "2024"), ("clé", "durée", "n°")]
NAMES = ["a", "#sale", "b #2", "#3", 'a "b"', "5'", "x,y;z", "two\nlines", "one\n# two", "été", "x"]


def random_frame(rng):
    n, (label, first, second) = rng.integers(8, 60), HEADINGS[rng.integers(len(HEADINGS))]
    whole = rng.geometric(0.4, n) - 1.0
    frame = {
        label: rng.choice(NAMES, n),
        first: whole if rng.random() < 0.5 else rng.normal(size=n),
    }
    frame = pd.DataFrame(frame | {second: rng.random(n) ** 9})
    frame.loc[rng.random(n) < rng.choice([0, 0.2]), first] = np.nan
    frame.loc[0, [label, first]] = "a", 0.0
    return frame


def by_pandas(frame, rng, separator):
    mark = "," if separator != "," and rng.random() < 0.5 else "."
    options = {"na_rep": rng.choice(["", "NA"]), "quoting": rng.choice([0, 1, 2]).item()}
    return frame.to_csv(index=False, sep=separator, decimal=mark, **options)


def by_csv(frame, rng, separator):
    writer = csv.writer(text := io.StringIO(), delimiter=separator, quoting=int(rng.integers(3)))
    writer.writerows([frame.columns, *frame.to_numpy().tolist()])
    return text.getvalue()


@pytest.mark.parametrize("write", [by_pandas, by_csv])
@pytest.mark.parametrize("piece", [300, 2**20])
def test_every_line_is_read_or_counted(write, piece, rng, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmono.cli.reading.sources.PIECE", piece)
    monkeypatch.setattr("jaxmono.cli.reading.tables.SAMPLE", min(piece // 40, 2000))
    for trial in range(80):
        frame, separator = random_frame(rng), ",;\t|"[rng.integers(4)]
        part, copies, blanks = write(frame, rng, separator), rng.integers(1, 3), rng.integers(3)
        title = ["", "Results of the spring\n\n", "# made by a script\n"][trial % 3]
        text = title + (part + (separator * 2 * (trial % 2) + "\n") * blanks) * copies
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        (path := tmp_path / "table").write_bytes(text.encode(encoding))
        wanted = [*frame.columns[1:]]
        for name, column in zip(wanted, read_columns(str(path), wanted, Dialect()), strict=True):
            values = np.tile(frame[name], copies)
            np.testing.assert_array_equal(
                column.values, values[values == values], f"{trial} {text}"
            )
            reasons = {"empty or NA cell": np.isnan(values).sum(), "empty row": blanks * copies}
            reasons["repeated header"] = copies - 1
            assert column.skipped == {why: count for why, count in reasons.items() if count}, text
            assert (np.diff(column.rows) > 0).all()


def test_numpy_s_tables(read, rng):
    for _ in range(40):
        table = rng.normal(size=(rng.integers(3, 30), rng.integers(1, 5)))
        names, separator = [f"c{i}" for i in range(table.shape[1])], rng.choice(list(" ,;\t"))
        table[1:][rng.random(table[1:].shape) < 0.1] = np.nan
        place, is_named = rng.integers(len(names)), rng.random() < 0.5
        notes = {"header": separator.join(names) * is_named, "footer": "the end, at last"}
        np.savetxt(text := io.StringIO(), table, delimiter=separator, **notes)
        column = read(text.getvalue(), names[place] if is_named else str(place + 1))
        np.testing.assert_array_equal(column.values, table[:, place][~np.isnan(table[:, place])])
        assert len(column.values) + sum(column.skipped.values()) == len(table) + 1


@pytest.mark.parametrize(
    ("content", "wanted", "values", "skipped"),
    [
        ("\t0\n0\t0\n1\t3\n2\t0\n\t0\n0\t\n1\t0\n", None, [0, 3, 0, 0], 2),
        ("0\n0\n3\n0\n", "0", [0, 3, 0], 0),
        ("0,1,2\n5,1,0\n7,0,2\n", "2", [0, 2], 0),
        ("name,2024\na,0.5\nb,0.25\nc,1.5\n", None, [0.5, 0.25, 1.5], 0),
        ("colour,x\n#f00,1\n#0f0,2\n", None, [1, 2], 0),
        ("#sale,1\nemail,2\n#sale,\n", None, [1, 2], 1),
        ("t,x\n1,5\n#2,6\n# 3,7\n4,8\n", "x", [5, 8], 2),
        ("name,x\na,1\n# later, by hand\n#NAME?,2\n", None, [1, 2], 1),
        ("y\ny\nN\nt\nf\n", "y", [1, 0, 1, 0], 0),
        ("Export\n\nwho,left\na,Y\nb,N\n", "left", [1, 0], 0),
        ("a§x\nb§1\nc§2\n", "x", [1, 2], 0),
    ],
)
def test_rows_that_look_like_a_header_or_a_comment(content, wanted, values, skipped, read):
    column = read(content, wanted, delimiter="§" if "§" in content else None)
    assert (column.values.tolist(), sum(column.skipped.values())) == (values, skipped)


@pytest.mark.parametrize(
    ("content", "wanted", "words"),
    [
        ("name,x\na,1\n# b,2\nc,3\n", "x", "row 3.*comment or data"),
        ("0;1\n4;2\n0;1\n", "0", "row 3 could be the header again"),
        ("name,x\na,1\nb,x\n", "x", "row 3: 'x' is not a number"),
        ("no\nyes\nno\n", None, "row 2: 'yes' is not a number"),
        ("a,x\nb,1\nc,2,3,,\n" + "d,1\n" * 3, "x", "row 3 has 5 cells"),
        ('a,x\n"b,1\nc,2\n"d,3\n', "x", "row 2.*quotes hold whole rows"),
    ],
)
def test_what_cannot_be_told_is_refused(content, wanted, words, read):
    with pytest.raises(ValueError, match=words):
        read(content, wanted)


def test_a_first_row_that_may_be_a_header_is_mentioned(read):
    assert "could be a header of numbers" in read("0\n0.5\n0.25\n0.125\n").notes()[0]
    assert read("0.0\n0.5\n0.25\n0.125\n").notes() == []


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-32", "mac_roman"])
def test_a_western_table_in_any_encoding(encoding, read):
    text = "modèle;durée\nà;1\xa0234,5\nñ;–\nçè;2\n"
    column = read(text.encode(encoding), "durée")
    assert (column.values.tolist(), column.labels.at(1)) == ([1234.5, 2], "çè")


@pytest.mark.parametrize("command", ["fit", "monitor --calibrator power", "compare --against y"])
def test_each_command_reports_its_notes_and_its_skipped_rows(command, run):
    table = "Title\n\nx,y\n0.5,0.1\n\n# a remark\nNA,0.2\nx,y\n0.25,0.3\n0.1,0.7\n"
    _, out, err = run(f"{command} - --column x --json", table)
    report, reasons = (
        json.loads(out),
        ["empty or NA cell", "empty row", "comment", "repeated header"],
    )
    assert (report["n"], report["skipped"]) == (3, 1)
    assert report["skipped_rows"] == dict.fromkeys(reasons, 1)
    said = [line.removeprefix("jaxmono: ").removeprefix("warning: ") for line in err.splitlines()]
    assert sorted(said) == sorted(report["warnings"])
    assert {f"skipped 1 {reason}" for reason in [*reasons, "title row"]} <= {*said}


@pytest.mark.slow
def test_only_reading_a_table_loads_its_libraries():
    program = (
        "import sys, jaxmono.cli.main; print({'pandas', 'charset_normalizer'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"
