import random
import warnings

import numpy as np
import pytest

from jaxorpd.grid.matpower.case import matpower_case
from jaxorpd.grid.matpower.script import parse_script
from jaxorpd.grid.matpower.writer import case_text
from jaxorpd.support.errors import InputError
from networks import MATPOWER


def fields(text):
    return parse_script(text, "x.m").fields


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("50/3", 50 / 3),
        ("-2^2", -4),
        ("2^-1^2", 0.25),
        ("1 - 2 * 3", -5),
        ("1.5d2", 150),
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2, 3-4]", [[-1, -1]]),
        ("[pi (2)]", [[np.pi, 2]]),
        ("[(1 -2) 3]", [[-1, 3]]),
        (
            "[ % note\n 1 -50/3 % note\n 12/sqrt(3), -Inf;;\n]",
            [[1, -50 / 3], [12 / 3**0.5, -np.inf]],
        ),
        ("[1 ... note\n 2; 3 4]", [[1, 2], [3, 4]]),
        ("[1 2;\n%{\n3 4;\n%{\n%}\n5 6;\n%}\n7 8]", [[1, 2], [7, 8]]),
        ("[\u22121\u00a02e\u22121]", [[-1, 0.2]]),
        ("[1 2] ./ [2 8] * 2", [[1, 0.5]]),
        ("'50% it''s'", "50% it's"),
        ("{'a;' 'b]'; \"c\" 1}", [["a;", "b]"], ["c", 1]]),
    ],
)
def test_values_mean_what_they_do_in_matlab(expression, value):
    assert np.array(fields(f"mpc.x = {expression};")["x"]).tolist() == value


def test_column_names_bind_by_position_and_statements_run_in_order():
    found = fields(
        """function s = anything
        s.bus = [1 3 100 0]; kept = s.bus;
        [a, b, c, d, BUS_I, ~, ...
            P, Q] = idx_bus;
        [f, t, r, x, b, ra, rb, rc, tap, shift, status, PF] = idx_brch;
        pf = 0.8;
        s.bus(:, Q) = s.bus(:, P) * sin(acos(pf));
        s.bus(:, P) = s.bus(:, P) * pf;
        s.bus(:, [P Q]) = s.bus(:, [P, Q]) / (s.bus(1, BUS_I) * 1e1)^1;
        off = 0;
        if off
            k = find(isinf(s.bus(:, end)) & 1);
            if k, s.bus(k, P) = 0; end
        end
        s.column = PF; s.kept = kept;
        end"""
    )
    np.testing.assert_allclose(found["bus"], [[1, 3, 8, 6]])
    assert found["column"] == 14
    assert found["kept"].tolist() == [[1, 3, 100, 0]]


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch x');",
        "eval('mpc.a = 1')",
        "!ls",
        "mpc = loadcase('case9');",
        "mpc.x = rand(2);",
        "for k = 1:2, mpc.x = k; end",
        "if 1, mpc.x = 1; end",
        "if 0, mpc.x = 1; else, mpc.x = 2; end",
        "if 0",
        "mpc.a(1, 2) = 5;",
        "mpc.a(:, 3) = 5;",
        "mpc.a(:, 1) = [1 2];",
        "mpc.x = mpc.a';",
        "mpc.x = mpc.a * mpc.a;",
        "mpc.x = mpc.missing;",
        "mpc.x = [mpc.a mpc.a];",
        "mpc.x = sqrt(-1);",
        "mpc.x = [1 2; 3];",
        "mpc.x = [1 2i];",
        "mpc.x = [1.2.3];",
        "mpc.x = [1:3];",
        "mpc.x = [1 2",
        "mpc.x = 'text",
        "mpc.x = 1,5;",
        "return; mpc.x = 1;",
        "%{",
    ],
)
def test_anything_else_is_refused_with_its_line(statement):
    with pytest.raises(InputError, match=r"^x\.m, line 3: "):
        fields(f"function mpc = x\nmpc.a = [1 2; 3 4];\n{statement}")


@pytest.mark.parametrize(
    "text",
    [
        "x = " + "(" * 10_000,
        "x = " + "[" * 10_000,
        "x" + ".a" * 10_000 + " = 1",
        "o = [" + "1 " * 5000 + "]; x = o(o, o);",
    ],
    ids=["parentheses", "brackets", "structs", "cells"],
)
def test_nesting_and_size_have_limits(text):
    with pytest.raises(InputError, match="the limit of"):
        fields(text)


@pytest.mark.parametrize("seed", range(20))
def test_what_is_written_reads_back_exactly(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 6, 2)
    matrix = rng.normal(size=shape) * 10.0 ** rng.integers(-300, 300, shape)
    matrix[rng.random(shape) < 0.2] = rng.choice([np.inf, -np.inf, np.nan, 0, 7])
    names = ["".join(rng.choice(list("'\"%;]}{. aé–’\\#"), 6)) for _ in range(3)]
    given = {"a": matrix, "s": {"n": rng.normal(), "t": names[0]}, "c": np.array([names], object)}
    np.testing.assert_equal(fields(case_text("x", given, ["{", "%{", "}"])), given)


def test_text_cannot_leave_its_string_or_comment():
    hostile = "a';\nmpc.x = 1;\r%"
    found = fields(case_text("x", {"name": hostile}, [hostile]))
    assert found == {"name": "a'; mpc.x = 1; %"}


@pytest.mark.parametrize("name", ["case9", "case10ba"])
def test_mangled_files_only_ever_raise_our_own_error(name):
    text, rng = (MATPOWER / f"{name}.m").read_text(), random.Random(1)
    text = "\n".join(line for line in text.split("\n") if not line.startswith("%"))
    pieces = [
        *"[](){};,'=%.:-+*/^\n 09e",
        "...",
        "NaN",
        "Inf",
        "1e308",
        "end",
        "if ",
        "mpc.",
        "''",
        "{}",
        "[]",
    ]
    refused = 0
    for _ in range(600):
        mangled = text
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(mangled) + 1)
            stop = start + rng.choice([0, 1, 1, 3, 30, 10_000])
            mangled = mangled[:start] + rng.choice(["", *pieces]) + mangled[stop:]
        try:
            with warnings.catch_warnings(action="ignore"):
                matpower_case(parse_script(mangled, "x.m"), "x", 1.0)
        except InputError:
            refused += 1
    assert 300 < refused < 600
