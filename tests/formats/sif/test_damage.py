"""Files as people save them read as the clean one; damaged and oversized ones are refused."""

import gzip
import re
import tracemalloc
from itertools import count

import numpy as np
import pytest

from filterqn import ProblemFileError, load
from filterqn.cli import main
from filterqn.formats import sif
from filterqn.formats.sif import limits, program
from scripts.fuzz_sif import fuzz

HEAD = "IE|1||1\nVARIABLES\n|X\nGROUPS\nE|C|X|1.0\n"  # the next card is on line 7
BIG = "IE|N||3000000\n"
USES = "ELEMENT TYPE\nEV|KIND|U||V\nELEMENT USES\nT|'DEFAULT'|KIND\n"


def fingerprint(problem):
    x = np.cos(np.arange(problem.n))
    data = problem.x0, problem.lb, problem.ub, problem.cl, problem.cu
    return np.hstack([*data, problem.objective(x), problem.constraints(x)]).tolist()


def with_tabs(text):
    blocks = [re.findall(".{1,8}", line) for line in text.split("\n")]
    return "\n".join(
        "".join(re.sub(r"(?=.{8})(.*?) {2,}$", "\\1\t", b) for b in line) for line in blocks
    )


SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: ("* Müller \x85 café\n" + text).encode("latin-1"),
    "padded": lambda text: "\n\n".join(line.ljust(80) for line in text.split("\n")).encode(),
    "unended": lambda text: text.rstrip().encode(),
    "lower case": lambda text: text.lower().encode(),
    "tabs": lambda text: with_tabs(text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", ["SMOOTH.SIF", "BLEND.SIF"])
def test_files_as_they_come(files, tmp_path, name, form):
    path = tmp_path / ("copy.sif.gz" if form == "gzip" else "copy.sif")
    path.write_bytes(SAVED_AS[form]((files / name).read_text()))
    assert fingerprint(load(path)) == fingerprint(load(files / name))


@pytest.mark.parametrize("name", ["SMOOTH.SIF", "CAN.SIF", "BLEND.SIF"])
def test_every_cut_is_refused_with_a_line(files, tmp_path, name):
    text, path = (files / name).read_text().rstrip(), tmp_path / "CUT.SIF"
    ends = {match.end() + shift for match in re.finditer("\n|ENDATA", text) for shift in (-3, 0)}
    for end in ends - {len(text)}:
        path.write_text(text[:end])
        with pytest.raises(ProblemFileError, match=r"CUT\.SIF, line \d+: "):
            load(path)


@pytest.mark.parametrize(
    ("cards", "line", "cause"),
    [
        ("E|D|Y|1.0", 7, "the variable 'Y' has not been defined"),
        ("E|D|X|1.O", 7, "'1.O' in columns 25 to 36 is not a usable number"),
        ("E|D|X|NaN", 7, "not a usable number"),
        ("E|D|X|1D999", 7, "not a usable number"),
        ("E|D|'SCALE'|0.0", 7, "scale of 0"),
        ("Q|D", 7, "'Q' is not a code of the GROUPS section"),
        ("XE|D(J)", 7, "the integer parameter 'J' has not been defined"),
        ("XE|D(1", 7, "bracket"),
        ("BOUNDZ", 7, "'BOUNDZ' is not a section"),
        ("DO|I|1||1\nBOUNDS", 7, "not ended by OD or ND"),
        ("IE|0||0\nDO|I|1||1\nDI|I|0\nND", 8, "increment of 0"),
        ("IE|K||1.5", 7, "not an integer"),
        ("RF|R|LOG|-1.0", 7, "outside the function's domain"),
        ("RE|Z||0.0\nRD|R|Z|1.0", 8, "division by zero"),
        ("BOUNDS\nLO|B|X|2.0\nUP|B|X|1.0", 9, "no value of X lies between its bounds"),
        ("VARIABLES\n|Y|'INTEGER'", 8, "integer variables"),
        ("VARIABLES\n|Y|'ZERO-ONE'", 8, "integer variables"),
        ("ELEMENT USES\nV|E|V||X", 8, "the element 'E' has no type"),
        ("ELEMENT TYPE\nEV|T|U||V\nELEMENT USES\nT|E|T\nV|E|U||X", 10, "is given no V"),
        ("ENDATA\nNAME          MORE", 8, "a file holds one problem"),
        ("BOUNDS\nUP|B X 1234|X", 8, "the fields must start at columns 5, 15"),
        ("CONSTANTS\n|SET", 8, "a name is missing at column 15"),
        ("E|D\x07", 7, "control character"),
    ],
)
def test_faults_name_the_line_and_the_cause(read, cards, line, cause):
    with pytest.raises(ProblemFileError, match=rf"TEST\.SIF, line {line}: .*{re.escape(cause)}"):
        read(HEAD + cards)


@pytest.mark.parametrize("content", [b"", b"g3 1 1 0\n 2 1 1", b"\x89PNG\r\n\x1a\n\0\0", b"<html>"])
def test_the_command_refuses_another_kind_of_file(tmp_path, capsys, content):
    path = tmp_path / "OTHER.SIF"
    path.write_bytes(content)
    assert main(["solve", str(path)]) == 2
    assert re.fullmatch(r".*OTHER\.SIF, line \d+: .*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("cards", "limit"),
    [
        ("IE|N||2000000000\nDO|I|1||N\nE|C|X|1.0\nND", "cards"),
        ("IE|N||2000\nDO|I|1||N\nDO|J|1||I\nDO|K|1||N\nXE|G(I,J)|X|1.0\nND", "cards"),
        ("IE|N||20000000\nVARIABLES\nDO|I|1||N\nX|Y(I)\nND", "variables"),
        ("IE|N||20000000\nDO|I|1||N\nXE|G(I)\nND", "groups"),
        ("IE|N||99\nDO|I|1||N\nI*|N|N||N\nND", "integers"),
        ("DO|I|1||1\n" * 5000 + "ND", "nested"),
        ("DE|D0|C|1.0\n" + "".join(f"DE|D{i + 1}|D{i}|1.0\n" for i in range(50)), "nested"),
        (f"{BIG}VARIABLES\nDO|I|1||N\nX|Y(I)\nX|Z(I)\nND", "variables"),
        (f"{BIG}DO|I|1||N\nXE|G(I)\nND\nDO|I|1||N\nXL|H(I)\nND", "groups"),
        (f"{BIG}IE|2||2\nDO|I|1||N\nXE|G(1,I)\nXE|G(2,I)\nND", "groups"),
        (f"{BIG}DO|I|1||N\nI+|J|I||N\nXE|G(I)\nXE|G(J)\nND", "groups"),
        (f"{BIG}DO|I|1||N\nIM|J|I|2\nIA|K|J|1\nXE|G(J)\nXE|G(K)\nND", "groups"),
        (f"{BIG}{USES}DO|I|1||N\nZV|E(I)|U||Y(I)\nZV|E(I)|V||Z(I)\nND", "variables"),
        (f"{BIG}DO|I|1||N\nXE|G(I)\nND\nI*|M|N||N", "integers"),
        (f"{BIG}DO|I|1||N\nXE|G(I)\nIM|J|I|1000\nND", "integers"),
        ("IE|N||700\nDO|I|1||N\nDO|J|1||I\nDO|K|1||J\nXE|G(I,J)|X|1.0\nND", "cards"),
        ("IE|N||60000\nIE|M||40000\nDO|I|1||N\nDO|J|M||I\nXE|G(J)\nND", "cards"),
    ],
    ids=count(),
)
def test_limits_are_met_before_the_memory_is(read, cards, limit):
    read(HEAD)  # so that the imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(ProblemFileError, match=rf"limit.*{limit}|{limit}.*limit"):
            read(HEAD + cards)
        assert tracemalloc.get_traced_memory()[1] < 10 * 2**20
    finally:
        tracemalloc.stop()


def test_a_loop_that_hides_its_size_is_stopped_as_it_runs(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CARDS", 10_000)
    cards = "IE|M||1\nIE|N||20\nDO|I|1||N\nIM|M|M|2\nDO|J|1||M\nXE|G(J)\nND"
    with pytest.raises(ProblemFileError, match="line 11: the loops run past the limit"):
        read(HEAD + cards)


@pytest.mark.parametrize(
    ("cards", "part"),
    [
        (f"{USES}DO|I|1||N\nZV|E(I)|U||X\nZV|E(I)|V||X\nND", "ELEMENTS"),
        ("ELEMENT TYPE\nEV|KIND|U\nELEMENT USES\nDO|I|1||N\nXT|E(I)|KIND\nND", "ELEMENTS"),
        ("DO|I|1||N\nXN|G(I)\nND\nGROUP TYPE\nGV|KIND|U\nGROUP USES\nT|'DEFAULT'|KIND", "GROUPS"),
    ],
)
def test_too_many_operations_are_refused_before_a_card_runs(read, monkeypatch, cards, part):
    monkeypatch.delattr(program, "execute")
    body = "F|||SIN(U)\n" + "F+|||*SIN(U+1.0)\n" * 20
    with pytest.raises(ProblemFileError, match="limit of 100,000,000 operations"):
        read(HEAD + BIG + cards, f"{part}\nINDIVIDUALS\nT|KIND\n{body}ENDATA")


@pytest.mark.parametrize(
    "cards",
    [
        "DO|I|1||N\nXE|G(I)\nXE|G(I)|X|1.0\nND\nDO|I|N||1\nDI|I|-1\nXE|G(I)\nND",
        "DO|I|1||N\nIA|J|I|1\nXE|G(I)\nXE|G(J)\nND",
        "DO|I|1||N\nDO|J|1||N\nI+|K|I||J\nI/|L|K||N\nXE|G(L)\nXE|G(I)\nND",
        "DO|I|1||N\nIM|J|I|0\nDO|K|1||N\nXE|G(J,K)\nND",
    ],
)
def test_names_that_recur_are_forecast_once(read, monkeypatch, cards):
    monkeypatch.setattr(limits, "MAX_SIZE", 25)
    assert 20 <= read(f"{HEAD}IE|N||20\nIE|-1||-1\n{cards}").m <= 25


def test_names_that_a_counter_makes_are_stopped_as_they_come(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SIZE", 100)
    with pytest.raises(ProblemFileError, match="line 9: the problem passes the limit of 100 gro"):
        read(f"{HEAD}{BIG}IE|K||0\nDO|I|1||N\nIA|K|K|1\nXE|G(K)\nND")


@pytest.mark.parametrize("cards", ["VARIABLES\n|Y{}", "ROWS\nL|G{}|X|1.0"])
def test_names_that_are_spelt_out_are_counted_before_they_are_read(read, monkeypatch, cards):
    monkeypatch.setattr(limits, "MAX_SIZE", 10)
    heading, card = cards.split("\n")
    read(HEAD + "\n".join([heading, *map(card.format, [*range(9)] * 2)]))
    monkeypatch.delattr(sif, "split_parts")
    with pytest.raises(ProblemFileError, match="passes the limit of 10"):
        read(HEAD + "\n".join([heading, *map(card.format, range(10))]))


def test_the_limit_on_operations(files, monkeypatch):
    monkeypatch.setattr(limits, "MAX_OPERATIONS", 1000)
    with pytest.raises(ProblemFileError, match="limit of 1,000 operations"):
        load(files / "SMOOTH.SIF", N=200)


def test_random_damage_gives_a_problem_or_our_error(files):
    counts = fuzz(sorted(files.iterdir()), rounds=300, start=0, seconds=None)
    assert counts["read"] > 15 and counts["refused"] > 150
