"""Tables reach a model with the values that a person reads in them, or are refused by line."""

import csv

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from onnx_builder import TRUSTED, Net

VALUES = [[1234.5, -0.25, 3], [7, 1e-3, 1000000], [0.5, 2, -8]]
ROWS = "1234.5,-0.25,3\n7,1e-3,1000000\n0.5,2,-8\n"
PLAIN = "age,dose,pulse\n" + ROWS
GERMAN = "Größe;Dosis;Puls\r\n1.234,5;-0,25;3\r\n7;1,0E-03;1.000.000\r\n0,5;2;-8\r\n"


def with_column(cells, text=PLAIN, last=False):
    pairs = zip(cells, text.splitlines(), strict=True)
    return "".join(f"{row},{cell}\n" if last else f"{cell},{row}\n" for cell, row in pairs)


SAME = {
    "plain": PLAIN,
    "no header": ROWS.strip(),
    "mark without header": ROWS.encode("utf-8-sig"),
    "unicode text": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "exponents": "1234.5\t-2.500E-01\t3\n7\t1.000E-03\t1.000E+06\n5.000E-01\t2\t-8\n",
    "old mac": PLAIN.replace("\n", "\r"),
    "german": GERMAN,
    "german in windows-1252": GERMAN.encode("cp1252"),
    "french": "1\u202f234,5;\u22120,25;3\n7;0,001;1\u00a0000\u00a0000\n,5;2;-8\n",
    "swiss": "1'234.5|-0.25|+3\n7|.001|1\u2019000\u2019000\n0.5|2.|-8\n",
    "quoted thousands": '"1,234.5",-0.25,3\n7,0.001,"10,00,000"\n0.5,2,-8\n',
    "quoted commas": '"1234,5","-0,25",3\n7,"0,001",1000000\n"0,5",2,-8\n',
    "quoted names": '"a, in ""years""","b\nc",d"\n' + ROWS,
    "spaces": PLAIN.replace(",", " , "),
    "savetxt": "# age dose pulse\n" + ROWS.replace(",", "  "),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Trial; results,,\n,,\nRows,3\nSaved,2024-01-05\n\n" + PLAIN,
    "groups and units": "Body,,Heart\nage,dose,pulse\ny,mg,-\n" + ROWS,
    "empty rows": PLAIN.replace("3\n7", "3\n\n,,\n  \n7") + ",,\n\n\x1a",
    "empty columns": with_column([""] * 4, PLAIN.replace("\n", ",\n")),
    "starts like a bitmap": "BMI,Na,pulse\n" + ROWS,
    "pandas": with_column(["", 4, 9, 2]),
    "pandas without names": with_column(["", 0, 1, 2], "0,1,2\n" + ROWS),
    "id": with_column(["PatientId", 17, 5, 123456789012]),
    "names": with_column(["who", '"Doe, J"', '"O', "Li"]),
    "ids without header": with_column(["Ann", "Bo", "Cy"], ROWS),
    "counter": with_column([1, 2, 3], ROWS),
    "label": with_column(["kind", "a", "a", "b"], last=True),
}


def saved(folder, content, name="t.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", SAME)
def test_one_table_in_many_forms(infer_alone, mirror, tmp_path, name):
    output = infer_alone(mirror(3), saved(tmp_path, SAME[name]))
    np.testing.assert_array_equal(output, np.float32(VALUES))


@pytest.mark.parametrize("dialect", csv.list_dialects())
def test_what_python_writes(infer_alone, mirror, tmp_path, dialect):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(600, 6)) * 10.0 ** rng.integers(-20, 20, (600, 6))
    with (tmp_path / "t").open("w", newline="") as file:
        rows = [[f'a "{i}",\n;\t', *row] for i, row in enumerate(values.tolist())]
        csv.writer(file, dialect).writerows([["name", *"abcdef"], *rows])
    for shape in ((2, 3), ("steps", 2), ("width",)):
        np.testing.assert_array_equal(
            infer_alone(mirror(*shape), tmp_path / "t"), np.float32(values)
        )


@pytest.mark.parametrize(
    ("text", "message", "flags", "values"),
    [
        ("a;b\n2;1.234\n", "line 2, column 2 (b): '1.234'", "--decimal comma", [[2, 1234]]),
        ("a\tb\n2\t1.234\n", "--decimal point", "--decimal point", [[2, 1.234]]),
        ('a,b\n2,"1,234"\n', "'1,234' may have", "--decimal point", [[2, 1234]]),
        ("1,5\n2,5\n3,5\n", "line 1: '1,5'", "--decimal comma", [[1.5], [2.5], [3.5]]),
        ("0,1\n0.5,2\n", "line 1, from '0' to '1'", "--header yes", [[0.5, 2]]),
        ("2020,2021\n0.5,2\n", "--header no", "--header no", [[2020, 2021], [0.5, 2]]),
        ("sample,400,410\nA7,1,2\n", "line 1, from 'sample'", "--header yes", [[1, 2]]),
        ("a,2020\n1,2\n", "--header yes", "--header yes", [[1, 2]]),
        ("id,a\n7,2\n", "without column 1 (id)", "--columns 1-2", [[7, 2]]),
        ("a,b,c\n1,2,3\n", "gives 3 columns", "--columns C,a", [[3, 1]]),
        ("sex,a,b\nm,1,2\nm,3,4\n", "(sex): 'm'", "--columns 2,b", [[1, 2], [3, 4]]),
        ("who,a\nAl,1\nTotal,1\n", "line 3: 'Total'", "--columns a", [[1], [1]]),
    ],
)
def test_doubt_is_settled_by_a_flag(
    infer_alone, refusal, mirror, tmp_path, text, message, flags, values
):
    model, table = mirror(len(values[0])), saved(tmp_path, text)
    assert message in refusal(model, table)
    np.testing.assert_array_equal(infer_alone(model, table, *flags.split()), np.float32(values))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *[
            (f"a;b\n\n{cell};2\n3;4\n", f"line 3, column 1 (a): '{cell}' is a missing")
            for cell in ("", "NaN", "n/a", "#DIV/0!", "-inf")
        ],
        *[
            (f'"a\r\n";b\n3;4\n2;{cell}\n', f"line 4, column 2 (b): '{cell}' is not a number")
            for cell in ("12%", "(5)", "5-", "0x10", "1e", "1.2.3", "12 34", "1,23,4", "1/2/24")
        ],
        ("NaN,1\n2,3\n", "line 1, column 1: 'NaN'"),
        ("a\tb\n1.200E+03\t1,5\n", "'1.200E+03' in line 2 needs a decimal point"),
        ("a,b\nNaN,NaN\n1,2\n", "line 2, column 1"),
        ("1\n2,3\n4,5\n", "line 1, column 2: ''"),
        ("a,b\n1,2\n1,234,5\n3,4\n", "line 3 has 3 cells"),
        ("a,b\n1,2\na,b\n3,4\n", "line 3, column 1 (a): 'a'"),
        ("a,b,c\n5%,1,2\n6%,3,4\n", "(a): '5%'"),
        ("a,b,c\n1,2,5 €\n", "(c): '5 €'"),
        ("a,b\n1,1e39\n", "'1e39' is too large"),
        ("a,b\n1,2\n1,x\u202ey\n", "'x?y'"),
        ("a;b\n1.5;2\n1;2,5\n", "'1.5' in line 2 needs a decimal point, but '2,5' in line 3"),
        ("a,b\n", "no row of numbers"),
        (b"PK\3\4" + bytes(26) + b"[Content_Types].xml", "save the sheet as CSV"),
    ],
)
def test_a_bad_table_is_refused_by_line(refusal, mirror, tmp_path, text, message):
    assert message in refusal(mirror(2), saved(tmp_path, text))


def test_single_columns_and_truth_values(infer_alone, refusal, mirror, tmp_path):
    table = saved(tmp_path, "Dosis in mg\n1,5\n2,25\n")
    assert infer_alone(mirror(1), table, saved(tmp_path, "TRUE\nfalse", "b")).tolist() == [
        [1.5],
        [2.25],
        [1],
        [0],
    ]
    assert "line 2, column 1 (a): 'x'" in refusal(mirror(1), saved(tmp_path, "a\nx\n1\n"))


def test_a_model_can_name_its_columns(infer_alone, refusal, mirror, tmp_path):
    table = saved(tmp_path, PLAIN)
    output = infer_alone(mirror(2, columns="pulse,age"), table)
    np.testing.assert_array_equal(output, np.float32(VALUES)[:, [2, 0]])
    assert "no column 'mass'" in refusal(mirror(2, columns="mass,age"), table)


def test_what_is_left_out_or_rounded_is_told(darknight, mirror, tmp_path):
    def messages(text):
        return darknight("infer", mirror(3), saved(tmp_path, text), *TRUSTED).stderr

    assert len(messages(ROWS).splitlines()) == 1
    assert "gets 'age', 'dose', 'pulse', in this order" in messages(PLAIN)
    assert "left out column 1 (PatientId)" in messages(SAME["id"])
    assert "3 rows above the data in line 7" in messages(SAME["title"])
    assert "3 empty rows" in messages(SAME["empty rows"])
    assert "integer past 2^24 in line 3" in messages("a,b,c\n1,2,3\n1,2,16777217\n")
    stamps = "".join(f"{1.7e9 + i + 0.5},{i},1\n" for i in range(20))
    assert "loses the differences" in messages(stamps)


def test_a_late_bad_row_stops_the_run_before_it_starts(darknight, tmp_path):
    net = Net(["batch", 3])
    net.MatMul(net.x, net.weights(3, 2))
    onnx.save(net.model(), tmp_path / "model.onnx")
    good, bad = saved(tmp_path, PLAIN, "good"), saved(tmp_path, PLAIN + ROWS * 2000 + "1,,3\n")
    flags = ("--scheme", "exact", "--offload", "all")
    assert "worker" in darknight("infer", tmp_path / "model.onnx", good, *flags).stderr
    result = darknight("infer", tmp_path / "model.onnx", good, bad, *flags, expect=1)
    assert result.stdout == "" and "worker" not in result.stderr
    assert "line 6005, column 2 (dose)" in result.stderr


def test_a_table_can_be_sealed(darknight, mirror, tmp_path):
    owner, table = ("--seal-key", "owner.key"), saved(tmp_path, GERMAN)
    for command in (
        ("keygen", "--seal", "owner"),
        ("keygen", "--seal", "trusted"),
        ("seal", table, "--columns", "größe,puls", "--to", "trusted.pub", *owner, "-o", "x"),
        ("infer", mirror(2), "x", *TRUSTED, "--seal-key", "trusted.key", "-o", "y"),
        ("unseal", "y", "--from", "x", *owner, "-o", "y.npy"),
    ):
        darknight(*command, cwd=tmp_path)
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), np.float32(VALUES)[:, [0, 2]])


def test_limits(refusal, mirror, tmp_path):
    assert "over 262144 columns" in refusal(mirror(3), saved(tmp_path, "1.5," * 270_000))
    table = saved(tmp_path, "1,2,3\n" * 20_000)
    assert "--trusted-memory allows" in refusal(mirror(3), table, table, "--trusted-memory", "1M")


def test_a_model_of_integers(infer_alone, refusal, tmp_path):
    x = helper.make_tensor_value_info("x", TensorProto.INT64, ["n", "length"])
    y = helper.make_tensor_value_info("y", TensorProto.FLOAT, ["n", "length"])
    words = helper.make_tensor("words", TensorProto.FLOAT, [3], [10, 20, 30])
    graph = helper.make_graph(
        [helper.make_node("Gather", ["words", "x"], ["y"])], "g", [x], [y], [words]
    )
    model = tmp_path / "model.onnx"
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)]), model)
    assert infer_alone(model, saved(tmp_path, "a,b\n2,0\n1,1\n")).tolist() == [[30, 10], [20, 20]]
    assert "'x'" in refusal(model, saved(tmp_path, "a,b\n2,0.5\n"))
