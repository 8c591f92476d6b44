"""Files that must be refused: unsupported, garbled, cut or too large.

For a long round of fuzzing, set FILTERQN_FUZZ_ROUNDS and FILTERQN_FUZZ_SEED.
"""

import os
import re
import tracemalloc
from collections import Counter

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from filterqn import ProblemFileError
from filterqn.formats import nl
from filterqn.formats.nl import census, expressions
from filterqn.formats.nl.graph import Graph
from filterqn.formats.nl.operators import OPERATORS

PLACE = re.compile(r"model\.nl, (line|byte) \d+: ")


def with_line(text, number, line):
    lines = text.split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("number", "line", "cause"),
    [
        (1, "z3 1 1 0", "the binary kind 'z' is not supported"),
        (2, "5 5 1 1 1 2", "logical constraints are not supported"),
        (3, "2 1 1 0 0 0", "complementarity constraints are not supported"),
        (6, "0 1 0 1", "imported (external) functions are not supported"),
        (7, "1 0 0 0 0", "integer and binary variables are not supported"),
        (7, "0 0 0 0 1", "integer and binary variables are not supported"),
        (11, "S0 2 sosno", "special ordered sets"),
        (11, "F0 1 -1 steam", "imported (external) functions are not supported"),
        (19, "f0 1", "imported (external) functions are not supported"),
        (19, "o64", "the operator 'piecewise-linear term' (o64) is not supported"),
        (19, "o74", "the operator 'alldiff' (o74) is not supported"),
        (21, "L0", "logical constraints are not supported"),
        (58, "5 1 2", "complementarity constraints are not supported"),
    ],
)
def test_what_is_not_supported_is_named(refusal, sample, number, line, cause):
    assert f"model.nl, line {number}: {cause}" in refusal(with_line(sample, number, line))


@pytest.mark.parametrize(
    ("number", "line", "cause"),
    [
        (1, "NAME          HS71", "not a .nl file"),
        (1, "g12 1 1 0", "at most 9 options"),
        (2, "0 5 1", "no variables"),
        (2, "5 five 1", "expected the problem's sizes, found '5 five 1'"),
        (3, "6 1", "6 constraints are said to be nonlinear"),
        (11, "S0 2", "a suffix's kind, count and name"),
        (16, "V6 2 0", "no room for a defined variable 6"),
        (19, "o99", "there is no operator o99"),
        (20, "v5", "v5 is neither one of the 5 variables nor defined above"),
        (20, "v-1", "v-1 is neither"),
        (20, "nnan", "a constant is NaN"),
        (20, "n1,5", "expected a number, found 'n1,5'"),
        (20, "n1_000", "expected a number"),
        (20, "\x1b[2J", r"found '\x1b[2J'"),
        (23, "-3", "cannot have -3 operands"),
        (31, "C0", "constraint 0 is given twice"),
        (31, "C5", "there is no constraint 5"),
        (54, "x-2", "cannot have -2 entries"),
        (55, "0 inf", "a start value must be finite"),
        (58, "0 1", "expected a number and a number"),
        (58, "0 nan 1", "NaN"),
        (64, "0 4 3.5", "no value of variable 0 lies between its bounds 4.0 and 3.5"),
        (69, "k3", "expected 4 column counts"),
        (76, "0 0", "variable 0 is listed twice for constraint 0"),
        (78, "J0 2", "the linear terms of constraint 0 are given twice"),
        (78, "Q1 2", "expected the start of a segment"),
    ],
)
def test_garbled_lines(refusal, sample, number, line, cause):
    message = refusal(with_line(sample, number, line))
    assert f"model.nl, line {number}: " in message and cause in message


def test_the_column_counts_show_up_a_wrong_index(refusal, sample):
    message = refusal(sample.replace("J4 1\n2 3", "J4 1\n3 3"))
    assert "line 69: variable 2 is said to be in 3 constraints, but is in 2" in message


def test_a_binary_file_that_was_saved_as_text(refusal, sample, binary):
    assert PLACE.search(refusal(b"\xef\xbb\xbf" + binary(sample)))


@pytest.mark.parametrize("form", ["text", "binary"])
def test_no_cut_gives_a_problem(refusal, sample, binary, form):
    data = binary(sample) if form == "binary" else sample.encode()
    for size in range(len(data)):
        message = refusal(data[:size])
        assert PLACE.search(message)
        assert "cut short" in message or size == 0


def test_a_last_number_that_may_have_lost_digits(refusal, sample):
    # Without its line end, nothing tells the whole "2 1.5" from the start of "2 1.57".
    assert "its last line '2 1.5' has no line end; if it is whole, add one" in refusal(sample[:-1])


@pytest.mark.parametrize(
    ("number", "line", "cause"),
    [
        (2, "3000000000 5 1", "3,000,000,000 variables are more than the limit of 2,000,000"),
        (2, "5 2000001 1", "constraints are more than the limit"),
        (2, "5 5 2000001", "objectives are more than the limit"),
        (10, "0 0 2000001 0 0", "defined variables are more than the limit"),
        (2, "2000000 2000000 1", "it cannot hold 2,000,000 variables"),
        (8, "2000000000 3", "lacks 1999999991 of the 2000000000 linear terms"),
        (23, "2000000000", "more than the limit of 10,000,000 operations"),
        (23, "9000000", "expected an operator, a variable or a number"),
        (54, "x2000000000", "expected an integer and a number"),
        pytest.param(20, "v" + "9" * 5000, "expected an integer", id="digits"),
    ],
)
def test_sizes_are_refused_before_they_are_allocated(refusal, sample, number, line, cause):
    tracemalloc.start()
    try:
        message = refusal(with_line(sample, number, line))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert cause in message and len(message) < 400
    assert peak < 4e6


@pytest.mark.parametrize("form", ["text", "binary"])
def test_the_limit_on_operations(refusal, sample, binary, monkeypatch, form):
    for module in (nl, expressions):
        monkeypatch.setattr(module, "MAX_OPERATIONS", 100)
    deep = sample.replace("o16\n", "o16\n" * 101)
    assert "more than the limit" in refusal(binary(deep) if form == "binary" else deep)


@pytest.mark.parametrize("order", [None, "<", ">"])
@pytest.mark.parametrize("code", sorted(OPERATORS))
def test_a_search_counts_the_operations_that_reading_would_make(binary, sample, order, code):
    operands = OPERATORS[code].operands
    added = f"o{code}\n" + ("n2\n" * (operands - 1) if operands else "4\nv0\nv1\nv2\n")
    texts = [sample.replace("o16\n", "o16\n" + added * k) for k in (0, 3)]
    files = [text.encode() if order is None else binary(text, order) for text in texts]
    before, after = (max(census.least_operations(data, order)) for data in files)
    graph = Graph(4)
    OPERATORS[code].build(
        graph, *([0, graph.constant(2.0), 0][:operands] if operands else range(4))
    )
    assert after - before == 3 * graph.operations * sample.count("o16\n")


def test_a_long_list_is_refused_at_its_heading(refusal, sample):
    assert "more than the limit" in refusal(sample.replace("o16\n", "o12\n5000000\n"))


def test_the_limit_on_nesting(read, refusal, sample, monkeypatch):
    monkeypatch.setattr(expressions, "MAX_NESTING", 100)
    assert read(sample.replace("o16\n", "o16\n" * 99)).n == 5
    message = refusal(sample.replace("o16\n", "o16\n" * 100))
    assert "line 135: operators are nested deeper than the limit of 100" in message


WORDS = [b"", b"-1", b"0", b"4", b"1e308", b"1e-320", b"1e20", b"inf", b"nan", b"2147483647"]
WORDS += [b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"#", b"\r", *(bytes([c]) for c in b"bCfJkSVx")]
CODES = sorted(OPERATORS)


def damage(data, random):
    """One edit of the bytes, the lines, a number or an operator."""
    at, lines = random.randrange(len(data) + 1), data.split(b"\n")
    i, j = random.randrange(len(lines)), random.randrange(len(lines))
    match random.choice(["byte", "insert", "drop", "repeat", "swap", "number", "operator"]):
        case "byte":
            return data[:at] + random.randbytes(1) + data[at + 1 :]
        case "insert":
            return data[:at] + random.choice(WORDS) + data[at + random.randrange(5) :]
        case "drop":
            del lines[i]
        case "repeat":
            lines.insert(j, lines[i])
        case "swap":
            lines[i], lines[j] = lines[j], lines[i]
        case "number":
            lines[i] = re.sub(rb"[-.\d]+$", random.choice(WORDS), lines[i])
        case "operator":
            return data[:at] + re.sub(rb"o\d+", b"o%d" % random.choice(CODES), data[at:], count=1)
    return b"\n".join(lines)


@pytest.mark.filterwarnings("error")
def test_random_damage_gives_a_problem_or_our_error(read, sample, binary):
    outcomes = Counter()

    @seed(int(os.environ.get("FILTERQN_FUZZ_SEED", 0)))
    @settings(
        max_examples=int(os.environ.get("FILTERQN_FUZZ_ROUNDS", 500)),
        deadline=20_000,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.randoms(use_true_random=True))
    def check(random):
        data = binary(sample) if random.random() < 0.4 else sample.encode()
        for _ in range(random.randint(1, 3)):
            data = damage(data, random)
        try:
            problem = read(data)
        except ProblemFileError as error:
            assert "model.nl" in str(error) and str(error).isprintable()
            outcomes["refused"] += 1
            return
        x = problem.x0
        assert isinstance(problem.objective(x), float) and problem.gradient(x).shape == x.shape
        assert problem.jacobian(x).shape == (problem.constraints(x).size, x.size)
        outcomes["read"] += 1

    check()
    print(dict(outcomes))
    assert outcomes["read"] > 20 and outcomes["refused"] > 200
