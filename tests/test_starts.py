from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from filterqn import InputError, JournalError, Problem, Status, load, multistart
from filterqn.starts import starting_points

HIMMELBLAU = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def wells(x):
    """Minima near -1 and, a little higher, near 1."""
    return (x[0] ** 2 - 1) ** 2 + 0.1 * x[0]


def digest(solutions):
    return [(found.x.tolist(), found.count) for found in solutions]


def test_each_of_four_equal_minima_is_listed_once():
    problem = Problem(himmelblau, [1, 1], "cs", lb=-5, ub=5)
    ticks = []
    solutions = multistart(problem, 17, progress=lambda: ticks.append(1))
    assert np.allclose(sorted(found.x.tolist() for found in solutions), HIMMELBLAU, atol=1e-5)
    assert sum(found.count for found in solutions) == len(ticks) == 17
    assert problem.x0.tolist() == [1, 1]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_comes_first_with_the_starts_that_found_it(sign):
    problem = Problem(lambda x: sign * wells(x), [0], "cs", maximize=sign < 0)
    best, other = multistart(problem, [0.98, 0.99, -1.01])
    assert (round(best.x[0]), best.count, best.starts[0].tolist()) == (-1, 1, [-1.01])
    assert (round(other.x[0]), other.count) == (1, 2)


def test_solutions_are_told_apart_in_the_variables_own_units():
    problem = Problem(lambda x: wells(x * 1e5), [1e-5], "cs", lb=-2e-5, ub=2e-5)
    assert [round(found.x[0] * 1e5) for found in multistart(problem, [1e-5, -1e-5])] == [-1, 1]


def test_small_variables_need_no_bounds_to_be_told_apart():
    problem = Problem(lambda x: wells(x * 1e5), [1e-5], "cs")
    assert len(multistart(problem, [1e-5, -1e-5])) == 2


def test_a_flat_minimum_is_one_solution():
    problem = Problem(lambda x: (x[0] - 1) ** 4 + (x[1] - 2) ** 4, [0, 0], "cs")
    assert [found.count for found in multistart(problem, 6)] == [6]


def test_equal_minima_far_from_the_origin_stay_apart():
    minima = np.pi * np.array([301, 303])
    assert len(multistart(Problem(lambda x: np.cos(x[0]), [0], "cs"), minima)) == 2


@pytest.mark.parametrize("workers", [2, map, "threads"])
def test_workers_do_not_change_the_answer(workers):
    problem = load("HS2")
    with ThreadPoolExecutor(2) as threads:
        spread = multistart(problem, 5, workers=threads if workers == "threads" else workers)
    assert digest(spread) == digest(multistart(problem, 5))


def test_failed_starts_are_kept_apart():
    def fragile(x):
        if x[0] > 5:
            raise KeyError("off the map")
        return (x[0] - 1) ** 2

    solutions = multistart(Problem(fragile, [0], "3-point"), [6, 1, -1e3], maxiter=0)
    assert digest(solutions) == [([1], 1)]
    raised, limited = solutions.failures
    assert (raised.start.tolist(), type(raised.outcome)) == ([6], KeyError)
    assert limited.outcome.status == Status.ITERATION_LIMIT
    with pytest.raises(KeyError, match="off the map"):
        multistart(Problem(fragile, [0]), [6, 7])


def test_an_error_that_cannot_be_pickled_comes_back_from_a_worker():
    class Diverged(Exception):
        pass

    def fragile(x):
        if x[0] > 5:
            raise Diverged("mesh")
        return x @ x

    solutions = multistart(Problem(fragile, [0]), [6, 1], workers=2)
    ((_, error),) = solutions.failures
    assert (len(solutions), type(error), str(error)) == (1, Diverged, "mesh")
    assert "in fragile" in str(error.__cause__)


def test_ctrl_c_can_keep_the_finished_starts():
    def interrupted(x):
        if x[0] == 50:
            raise KeyboardInterrupt
        return x @ x

    problem = Problem(interrupted, [0])
    (found,) = multistart(problem, [1, 2, 50, 3], catch_interrupt=True)
    assert found.count == 2
    with pytest.raises(KeyboardInterrupt):
        multistart(problem, [1, 50])


def test_journals_spare_a_rerun_its_evaluations(tmp_path):
    calls = []
    problem = Problem(lambda x: calls.append(1) or wells(x), [0.5], lb=-2, ub=2)
    first = multistart(problem, 3, journal=tmp_path / "run.jsonl")
    calls.clear()
    assert digest(multistart(problem, 3, journal=tmp_path / "run.jsonl")) == digest(first)
    assert (
        len(calls) <= 3 * 4
    )  # Each journal checks three points, and the model ends at the answer.
    assert sorted(path.name for path in tmp_path.glob("*.jsonl")) == [
        f"run.{i}.jsonl" for i in "012"
    ]


def test_the_journals_of_other_starts_are_refused(tmp_path):
    problem = Problem(wells, [0.5], lb=-2, ub=2)
    multistart(problem, 2, journal=tmp_path / "run.jsonl")
    with pytest.raises(JournalError, match=r"run\.1\.jsonl"):
        multistart(problem, 2, seed=1, journal=tmp_path / "run.jsonl")


def test_drawn_starts_fill_the_bounds_and_follow_the_seed():
    problem = Problem(np.sum, [1, 5, 10], lb=[0, 5, None], ub=[8, 5, None])
    points = starting_points(problem, 9, seed=3)
    assert points[0].tolist() == [1, 5, 10]
    assert sorted(points[1:, 0].astype(int)) == list(range(8))
    assert (points[:, 1] == 5).all()
    assert -20 <= points[:, 2].min() < 0 < 20 < points[:, 2].max() <= 40
    assert np.array_equal(starting_points(problem, 20, seed=3)[:9], points)
    assert not np.array_equal(starting_points(problem, 9, seed=4), points)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("n", [1, 30_000])
def test_any_number_of_starts_and_variables(count, n):
    assert starting_points(Problem(np.sum, np.zeros(n)), count, seed=0).shape == (count, n)


@pytest.mark.parametrize(
    "keywords",
    [
        *({"starts": bad} for bad in (0, 10**12, 2.5, True, [], [1, 2], [[1, np.nan]], "many")),
        {"seed": -1},
        {"separation": -1},
        {"progress": True},
        {"warm_start": {}},
        {"tolerance": 1e-3},
    ],
)
def test_bad_arguments_are_named(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        multistart(Problem(himmelblau, [0, 0]), **keywords)
