import random
import re
import shutil
import warnings

import numpy as np
import pytest

from jaxorpd.grid.case import Adjustments
from jaxorpd.grid.io.matpower.case import matpower_case
from jaxorpd.grid.io.matpower.reader import read_m
from jaxorpd.grid.io.matpower.script import parse_script
from jaxorpd.grid.io.matpower.writer import case_text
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


# Each edits a = [1 2 3; 4 5 6; 7 8 9]. The results are Octave's.
EDITS = {
    "a(2, 3) = 0;": [[1, 2, 3], [4, 5, 0], [7, 8, 9]],
    "a(end, 2:end) = [0; 1];": [[1, 2, 3], [4, 5, 6], [7, 0, 1]],
    "a(end + 1, :) = a(1, :) * 2; a(1:2:3, :) = [];": [[4, 5, 6], [2, 4, 6]],
    "a(:, [1 end]) = []; a(4, 2) = 1;": [[2, 0], [5, 0], [8, 0], [0, 1]],
    "a = [a(1, :); 0, a(end, end:-1:2)];": [[1, 2, 3], [0, 9, 8]],
    "a = [a(:, 1) zeros(size(a, 1), 1)]';": [[1, 4, 7], [0, 0, 0]],
    "a(a(:, 1) > 1 & a(:, 2) ~= 8, 3) = -1;": [[1, 2, 3], [4, 5, -1], [7, 8, 9]],
    "a(a > 4) = 0; a(2) = 7;": [[1, 2, 3], [7, 0, 0], [0, 0, 0]],
    "a = a([true false true], find(~ismember(a(1, :), [2 5])));": [[1, 3], [7, 9]],
    "a = a(a > 6);": [[7], [8], [9]],
    "b = a(:, 1); a = [b([1 3])' a([2 4])];": [[1, 7, 4, 2]],
    "[m, n] = size(a(1:2, :)); a = [m n mod(-7, 4) mod(5, 0) mean([1 2 6])];": [[2, 3, 1, 5, 3]],
    "a = [repmat(mean(a), 2, 1) repmat(rad2deg(pi), 2, 1)];": [[4, 5, 6, 180]] * 2,
    "k = find(a(:, 1) == 99); a(k, 2) = 0; a(k, :) = []; a = size(a);": [[3, 3]],
    "a = [sum(a); max(a(1, :), 2); round([0.5 -2.5 min(a(:))])];": [
        [12, 15, 18],
        [2, 2, 3],
        [1, -3, 1],
    ],
    "a = ones(2, 1) * a(1, :) - [1; 2];": [[0, 1, 2], [-1, 0, 1]],
    "a(1, :) += 1; a *= 2; a = a(1, :);": [[4, 6, 8]],
    "a = [0:0.1:0.3 > 0.25, 1:0, -1 + 1:2];": [[0, 0, 0, 1, 0, 1, 2]],
    "b = []; for k = 1:length(a), b(end + 1) = a(k, k); end, a = b;": [[1, 5, 9]],
    "for k = 1:9\n if k == 1, continue, elseif k > 2, break, else a(k, :) = []; end\nend": [
        [1, 2, 3],
        [7, 8, 9],
    ],
    "for k = [], a = 0; end; if isempty(a) || 0, a = 0; else a = a(1, :); end": [[1, 2, 3]],
    "s.a = a; t = s; t.a(1) = 0; a = [s.a(1) t.a(1)];": [[1, 0]],
    "clc; disp('a; b'); fprintf('%d', a(1, 2)); a = a(1, :);": [[1, 2, 3]],
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_does_what_it_does_in_octave(edit):
    assert fields(f"a = [1 2 3; 4 5 6; 7 8 9];\n{edit}\nmpc.a = a;")["a"].tolist() == EDITS[edit]


def test_names_can_be_edited_and_nothing_runs_after_return():
    found = fields(
        """mpc.n = {'a'; 'b'}; mpc.n{end + 1} = 'c'; mpc.n(1) = []; mpc.n = [mpc.n; {'d'}];
        if nargin < 1, return; end
        mpc.n = 0;"""
    )
    assert found["n"].tolist() == [["b"], ["c"], ["d"]]


def test_define_constants_gives_matpowers_own_numbers():
    text = "".join(
        (MATPOWER.parent / "lib" / f"{name}.m").read_text()
        for name in ("idx_bus", "idx_gen", "idx_brch", "idx_cost")
    )
    theirs = dict(re.findall(r"(?m)^([A-Z_0-9]+) *= *(\d+);", text))
    found = fields("define_constants;" + "".join(f"mpc.{name} = {name};" for name in theirs))
    assert len(found) > 70 and found == {name: float(k) for name, k in theirs.items()}


@pytest.mark.parametrize(
    "start", ["loadcase('case9')", 'loadcase("case9.m")', "case9", "loadcase(case9())"]
)
def test_a_file_may_start_from_a_case_beside_it(tmp_path, start):
    shutil.copy(MATPOWER / "case9.m", tmp_path)
    (tmp_path / "mine.m").write_text(
        f"function mpc = mine\ndefine_constants\nmpc = scale_load(2, {start});\nmpc.bus(5, PD) = 1;"
    )
    data = read_m(tmp_path / "mine.m")
    assert data.fields["bus"][4:7, 2:4].tolist() == [[1, 60], [0, 0], [200, 70]]
    assert any("Chow" in line for line in data.header)


def test_a_file_cannot_load_itself(tmp_path):
    (tmp_path / "a.m").write_text("mpc = b;")
    (tmp_path / "b.m").write_text("\nmpc = loadcase('a');")
    with pytest.raises(InputError, match=r"b\.m, line 2: a\.m loads itself"):
        read_m(tmp_path / "a.m")


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch x');",
        "eval('mpc.a = 1')",
        "!ls",
        "mpc = loadcase('case9');",
        "mpc.x = rand(2);",
        "while 1, mpc.x = 1; end",
        "for k = 1:2, mpc.x = k;",
        "break",
        "end; mpc.x = 1;",
        "if 0",
        "mpc.a(0, 2) = 5;",
        "mpc.a(5) = 5;",
        "mpc.a(1, 1) = [];",
        "mpc.a(1, 1, 1) = 5;",
        "mpc.a(:, 1) = [1 2 3];",
        "mpc.a{1} = 'text';",
        "mpc.x = mpc.a(3, 1);",
        "mpc.x = mpc.a / mpc.a;",
        "mpc.x = max(mpc.a, [], 2);",
        "mpc.x = mpc.missing;",
        "mpc.x = [mpc.a 1];",
        "mpc.x = sqrt(-1);",
        "mpc.x = [1 2; 3];",
        "mpc.x = [1 2i];",
        "mpc.x = [1.2.3];",
        "mpc.x = [1 2",
        "mpc.x = 'text",
        "mpc.x = 1,5;",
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
        "x = 1:1e12;",
        "x = zeros(1e6);",
        "x(1e6, 1e6) = 1;",
        "x = (1:1e5)' + (1:1e5);",
        "x = 1; for k = 1:99, x = [x x]; end",
        "if 1, " * 10_000,
        "mpc.a = 1; for k = 1:30, mpc.a = mpc; mpc.b = mpc; end",
    ],
    ids=["parentheses", "brackets", "structs", "cells", *map(str, range(7))],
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
                matpower_case(parse_script(mangled, "x.m"), "x", Adjustments())
        except InputError:
            refused += 1
    assert 300 < refused < 600
