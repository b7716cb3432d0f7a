"""Compressed, nested and binary files, long ones, and damaged ones."""

import bz2
import gzip
import io
import itertools
import json
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxmono.cli.reading import collector, sources, text
from jaxmono.cli.reading.choosing import NoColumnError
from marks import Optional

openpyxl = Optional("openpyxl")
pa = Optional("pyarrow")
parquet = Optional("pyarrow.parquet")

VALUES = [0.5, 0.125, 0.001]
DAYS = ["2024-03-01", "2024-03-02", "2024-03-03"]
FRAME = pd.DataFrame({"day": DAYS, "p": VALUES})
CSV = FRAME.to_csv(index=False).encode()


def written(write, **options):
    buffer = io.BytesIO()
    write(buffer, **options)
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=1)
    return buffer.getvalue()


DATED = FRAME.assign(day=pd.to_datetime(DAYS).date)
NESTED = [{"time": day, "m": {"p": p, "n": 7}} for day, p in zip(DAYS, VALUES, strict=True)]
SERIES = {"n": 3, "time": {"raw": DAYS}, "series": [{"label": "x", "raw": VALUES}]}
FILES = {
    "gzip": (gzip.compress(CSV[:20]) + gzip.compress(CSV[20:]), None),
    "bzip2": (bz2.compress(CSV), None),
    "xz": (lzma.compress(CSV.decode().encode("utf-16")), None),
    "padded xz": (lzma.compress(CSV[:20]) + bytes(8) + lzma.compress(CSV[20:]) + bytes(4), None),
    "bzip2 in parts": (b"".join(map(bz2.compress, (CSV[:9], b"", CSV[9:]))), None),
    "zstd": (b"".join(pa.compress(part, "zstd", True) for part in (CSV[:9], CSV[9:])), None),
    "feather": (written(DATED.to_feather), None),
    "zip": (zipped({"a/": "", "a/b.csv.gz": gzip.compress(CSV), "__MACOSX/a": "x"}), None),
    "hash header": (b"##meta\n#" + CSV, None),
    "lines": (FRAME.to_json(orient="records", lines=True), None),
    "nested lines": ("\r\n".join(map(json.dumps, NESTED)), "m.p"),
    "records": (json.dumps({"rows": NESTED}, indent=1), "p"),
    "columns": (FRAME.to_json(), "P"),
    "split": (FRAME.to_json(orient="split"), "p"),
    "series": (json.dumps(SERIES, indent=1), None),
    "series by path": (json.dumps(SERIES), "series[0].raw"),
    "parquet": (written(DATED.set_index(pd.Index([5, 9, 11])).to_parquet), None),
    "nested parquet": (gzip.compress(written(pd.DataFrame(NESTED).to_parquet)), "m.p"),
    "excel": (workbook(notes=pd.DataFrame({"a": ["text"]}), data=DATED), None),
    "excel by sheet": (workbook(one=DATED.assign(p=0.9), two=DATED), "two!p"),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_values_and_their_dates(name, read):
    found = read(*FILES[name])
    assert (found.values.tolist(), list(map(found.labels.at, range(3)))) == (VALUES, DAYS)


@pytest.mark.parametrize(
    ("content", "wanted", "skipped"),
    [
        ('"TIME","Value"\n"2001M01",":"\n"2001M02","0.5"\n2001M03,: c\nx,.125\ny,1e-3\n', None, 2),
        ("[0.5, null, 0.125, NaN, 0.001]", None, 2),
        ('{"a": 1}\n{"p": 0.5}\n\n{"p": "0.125"}\n{"p": null}\n{"p": 0.001}', "p", 2),
        ("[Results]\np\n0.5\n0.125\n0.001\n", None, 0),
        ("  CHR   P\n    1   0.5\n    1   NA\n   10   0.125\n   10   0.001\n", "p", 1),
    ],
)
def test_gaps(content, wanted, skipped, read):
    found = read(content, wanted)
    assert (found.values.tolist(), found.skipped.get("empty or NA cell", 0)) == (VALUES, skipped)


def test_bounds_are_read_at_their_worst_only_if_asked(read):
    content = "p\n<0.001\nP < .05\n≤ 2e-16\n>0.99\n0.5\n"
    assert read(content, bounds=True).values.tolist() == [0.001, 0.05, 2e-16, 1, 0.5]
    with pytest.raises(ValueError, match=r"row 2.*bound.*--resolution"):
        read(content)


@pytest.mark.parametrize(
    ("content", "wanted", "words"),
    [
        ("#CHROM\tPOS\tP\n1\t12\t0.5\n", "q", 'columns are "CHROM", "POS", "P"'),
        (zipped({"a": CSV, "b": CSV}), None, "holds 2 files"),
        (gzip.compress(CSV)[:-5], None, "cut short"),
        ('{"p": 0.5}\n{"p": 0.1\n{"p": 0.2}\n', None, "row 2 is not valid JSON"),
        ('{"p": 0.5}\n{"p": 0.1}\n{"p": true}\n', None, "row 3: 'True' is not a number"),
        (json.dumps(NESTED), None, 'Several.*"m.p", "m.n"'),
        ("[" * 100_000, None, "not valid JSON"),
    ],
    ids=range(7),
)
def test_refusals(content, wanted, words, read):
    with pytest.raises(ValueError, match=words):
        read(content, wanted)


@pytest.mark.parametrize("name", ["parquet", "excel", "feather", "zstd"])
def test_without_the_files_extra(name, read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ValueError, match="needs the 'files' extra"):
        read(*FILES[name])


def test_limits_count_what_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(collector, "MAX_ROWS", 5000)
    assert len(read(gzip.compress(b"p\n" + b"0.5\n" * 5000)).values) == 5000
    for content in (b"p\n" + b"0.5\n" * 5001, b'{"p": 0.5}\n' * 5001):
        with pytest.raises(ValueError, match="more than 5,000 rows"):
            read(gzip.compress(content))
    with pytest.raises(ValueError, match="line is over 16 MiB"):
        list(text.whole_lines(itertools.repeat("1" * 2**20)))


@pytest.fixture
def _small_pieces(monkeypatch):
    """A short file is then parsed in many pieces."""
    monkeypatch.setattr(sources, "PIECE", 700)
    monkeypatch.setattr("jaxmono.cli.reading.tables.SAMPLE", 30)


def long_table(rng, delimiter, mark):
    """The lines of a table with odd rows here and there, and its values by row."""
    lines, values, skipped = [delimiter.join(["gène", "note", "p"])], {}, 0
    for row in range(400):
        value, odd = float(f"{rng.random() ** 9:.{rng.integers(1, 17)}g}"), rng.integers(90)
        cell = {0: "NA", 1: '""', 2: "n.a."}.get(odd, str(value).replace(".", mark))
        note = {4: '"two\nlines"', 5: f'"a{delimiter}b"', 6: "5'"}.get(odd, "x")
        lines += {3: lines[:1], 7: [""], 8: ["# a remark, in words"]}.get(odd, [])
        if odd >= 3:
            values[sum(1 + line.count("\n") for line in lines) + 1] = value, f"é{row}"
        skipped += odd < 3
        lines.append(delimiter.join([f"é{row}", note, f'"{cell}"' if odd == 9 else cell]))
    return lines, values, skipped


@pytest.mark.usefixtures("_small_pieces")
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", "."), ("  ", ".")])
def test_pieces_agree_with_what_was_written(delimiter, mark, read, rng):
    for ending in ("\n", "\r\n", "\r"):
        lines, values, skipped = long_table(rng, delimiter, mark)
        found = read("\n".join(lines).replace("\n", ending), "p")
        pairs = zip(found.values.tolist(), map(found.labels.at, itertools.count()), strict=False)
        assert dict(zip(found.rows.tolist(), pairs, strict=True)) == values
        assert found.skipped.get("empty or NA cell", 0) == skipped


@pytest.mark.usefixtures("_small_pieces")
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("g,1,0,5", "row 301 has 4 cells"),
        ("Total,1,0.5", "row 301 is a summary"),
        ('g,"1,0.5', "row 301 cannot be read"),
        ("g,1,1_0", "row 301: '1_0'"),
        ("g,1,1e999", "row 301: 1e999 is beyond"),
        ('g,1,"0,5"', "row 301.*decimal mark"),
    ],
)
def test_a_bad_row_deep_in_a_file_is_named(line, words, read):
    lines = ["g,n,p", *[f"g{row},1,0.25" for row in range(299)], line, *["g,1,0.5"] * 200]
    with pytest.raises(ValueError, match=words):
        read("\n".join(lines), "p")


@pytest.mark.usefixtures("_small_pieces")
def test_the_whole_column_decides_its_type_and_its_mark(read):
    assert read("x\n" + "7\n" * 900 + f"{2**62 + 1}\n", unit_interval=False).values[-1] == 2**62 + 1
    late = read("a;x\n" + "a;7\n" * 900 + "a;1.234\na;0,5\n", unit_interval=False)
    assert late.values[[0, -2, -1]].tolist() == [7, 1234, 0.5]
    with pytest.raises(ValueError, match=r"row 902.*thousands separator"):
        read("a;x\n" + "a;7\n" * 900 + "a;1.234\n", unit_interval=False)


@pytest.mark.parametrize("name", [*FILES, "plain"])
def test_damage_gives_the_right_numbers_or_one_clear_error(name, read, rng):
    content, wanted = FILES.get(name, (CSV, None))
    content = np.frombuffer(content.encode() if isinstance(content, str) else content, np.uint8)
    # Only these formats have checksums. In the others a changed digit is just another number.
    checked = name in ("gzip", "bzip2", "xz", "zip", "nested parquet", "excel by sheet")
    assert read(content.tobytes(), wanted).values.tolist() == VALUES
    for trial in range(60):
        place = rng.integers(6, len(content))
        spoilt = np.where(np.arange(len(content)) == place, np.uint8(rng.integers(256)), content)
        try:
            found = read((spoilt if trial % 2 else content[:place]).tobytes(), wanted)
        except ValueError as error:
            assert type(error) in (ValueError, NoColumnError)  # noqa: PT017
            continue
        if checked:
            # A gzip file that is cut between its members is a whole, shorter one.
            assert found.values.tolist() in (VALUES, VALUES[:1])
        elif trial % 2 == 0:
            assert found.values[:-1].tolist() == VALUES[: len(found.values) - 1]


@pytest.mark.parametrize("compress", [bz2.compress, lzma.compress, gzip.compress])
def test_a_later_stream_that_is_damaged_is_not_passed_over(compress, read):
    first, second = compress(b"p\n0.5\n"), compress(b"0.25\n")
    for rest in (b"X" + second[1:], second[:12] + bytes(9) + second[21:], second[:-3], b"junk"):
        with pytest.raises(ValueError, match="damaged or cut short"):
            read(first + rest)


def test_many_streams_in_small_pieces(read, monkeypatch, rng):
    monkeypatch.setattr(sources, "PIECE", 50)
    monkeypatch.setattr("jaxmono.cli.reading.sources._READ", 7)
    values = np.round(rng.random((20, 30)), 4)
    texts = ["".join(f"{value}\n" for value in part).encode() for part in values]
    content = b"".join(lzma.compress(part) + bytes(4 * i) for i, part in enumerate(texts))
    np.testing.assert_array_equal(read(content).values, values.ravel())


@pytest.mark.slow
def test_a_python_without_lzma_or_bz2(tmp_path):
    (tmp_path / "p.xz").write_bytes(lzma.compress(CSV))
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['lzma', 'bz2', '_lzma', '_bz2']));"
        "from jaxmono.cli.main import main; sys.exit(main(['monitor', sys.argv[1]]))"
    )
    command = [sys.executable, "-c", program, tmp_path / "p.xz"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "a Python with the lzma module" in done.stderr) == (2, True)


def test_hidden_sheets_come_last_and_error_cells_are_mentioned(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(old=DATED.assign(p=0.9, q=0.1), new=DATED)))
    book["old"].sheet_state, book.active = "hidden", 1
    book["new"].append(["2024-03-04", "#DIV/0!"])
    content = written(book.save)
    found = read(content, "p")
    assert (found.values.tolist(), found.name) == (VALUES, 'column "p" of sheet "new"')
    assert found.notes() == [
        "skipped 1 empty or NA cell",
        "an error such as #DIV/0! is read as an empty cell",
    ]
    assert read(content, "q").name == 'column "q" of hidden sheet "old"'


def as_parquet(**columns):
    return written(lambda file: parquet.write_table(pa.table(columns), file))


def test_parquet_s_integers_stay_apart_beside_a_null(read):
    found = read(as_parquet(x=[2**62, None, 2**62 + 1]), unit_interval=False)
    assert (found.values.tolist(), found.rows.tolist()) == ([2**62, 2**62 + 1], [1, 3])
    assert found.skipped.get("empty or NA cell", 0) == 1


@pytest.mark.parametrize(
    ("other", "label"),
    [
        (pa.array([1, 2, 3], pa.timestamp("ns")), "1970-01-01 00:00:00.000000001"),
        (pa.array([b"\xff\x01", b"\xfe\x02", b"\xfd\x03"], pa.binary(2)), "ff01"),
        (pa.array([b"a", b"b", None]), "a"),
        (pa.array([[1], [2, 3], None]), None),
        (pa.array([[1], [2], [3]], pa.list_(pa.timestamp("ns"))), None),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_parquet_with_other_kinds_of_column(other, label, read):
    found = read(as_parquet(id=other, p=VALUES))
    assert (found.values.tolist(), found.labels.at(0)) == (VALUES, label)


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("step,error\n0,True\n1,FALSE\n2,NA\n3,true\n", "error"),
        ("True\nFalse\nTrue\n", None),
        ("name;failed\na;True\nb;False\nc;True\n", None),
        ("a\tTrue\tok\nb\tFalse\t5 kg\nc\tTrue\tok\n", "2"),
        ("x\nTrue\n0\n1\n", None),
        ("[true, false, null, true]", None),
        ('{"ok": true}\n{"ok": false}\n{"ok": true}\n', None),
        (as_parquet(name=list("abcd"), ok=[True, None, False, True]), None),
        (workbook(one=pd.DataFrame({"ok": [True, False, True]})), None),
    ],
    ids=range(9),
)
def test_true_and_false(content, wanted, read):
    assert read(content, wanted).values.tolist() == [1, 0, 1]


@pytest.mark.usefixtures("_small_pieces")
@pytest.mark.parametrize("tiny", ["3.2e-412", "1E-0330", "0." + "0" * 330 + "1"])
def test_a_number_too_small_for_float64_is_not_0(tiny, read):
    cells = ["0.25"] * 300 + [tiny, "0", "0.0e-999"] + ["0.25"] * 300
    table, listed = "\n".join(f"a;{cell}" for cell in cells), f"[{','.join(cells)}]"
    lines = "\n".join(f'{{"p": {cell}}}' for cell in cells)
    for content in (table, table.replace(".", ","), listed, lines, f"p\n{tiny}\n0\n0.0e-999\n"):
        values = read(content).values
        assert values[values < 0.25].tolist() == [5e-324, 0, 0]


def test_one_of_several_series_in_json(read):
    series = [
        {
            "name": name,
            "size": 3,
            "values": [[60 * t, str(scale * p)] for t, p in enumerate(VALUES)],
        }
        for name, scale in (("a", 1), ("b", 2))
    ]
    content = json.dumps({"data": {"result": series}})
    assert read(content, "data.result.0.values.1").values.tolist() == VALUES
    assert read(content, "result[1].values[1]").values.tolist() == [1, 0.25, 0.002]
    assert read(content, "data.result.size").values.tolist() == [3, 3]
