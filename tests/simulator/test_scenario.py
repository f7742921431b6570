import pytest

from trimtab.simulator.generate import generate
from trimtab.simulator.scenario import load_scenario
from trimtab.text import InputError

SERVER = 'system = "round-robin"\n[[phase]]\njobs = 100\nwork = "constant"\n'
FARM = 'system = "farm"\nnode = [{ name = "a" }, { name = "b" }]\n[[phase]]\njobs = 100\n'
CLASSES = """system = "round-robin"
[[phase]]
jobs = 4000
load = 0.5
classes.a = { work = "constant", share = 3 }
classes.b = { work = "constant", mean_work = 5 }
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "a.toml").write_text(text, encoding)
        return load_scenario(tmp_path / "a.toml")

    return load


def test_phases_inherit_jump_and_drift(load):
    text = (
        SERVER + "[[phase]]\nmean_work = 9\n[[phase]]\ndrift = true\njobs = 3\nmean_work = 1\n[[phase]]\nmean_work = 5"
    )
    sizes = generate(load(text, "utf-16"), 1).workload.sizes
    assert sizes == pytest.approx([1] * 100 + [9] * 100 + [9, 3, 1] + [5] * 3)


def test_speeds_carry_on_and_drift(load):
    farms = generate(load(FARM + "speeds = { a = 2 }\n[[phase]]\ndrift = true\nspeeds = { b = 4 }"), 1).farms
    assert [(job, farm["a"].speed, farm["b"].speed) for job, farm in (farms[0], farms[10], farms[-1])] == [
        (0, 2, 1),
        (145, 2, 2),
        (195, 2, 4),
    ]


def test_workers_carry_on_and_drift(load):
    rejecting = FARM.replace(" }", ", rejects = true }")
    farms = generate(load(rejecting + "workers = { a = 3 }\n[[phase]]\ndrift = true\nworkers = { b = 21 }"), 1).farms
    assert [(farm["a"].workers, farm["b"].workers) for _, farm in (farms[0], farms[10], farms[-1])] == [
        (3, 1),
        (3, 11),
        (3, 21),
    ]


def test_classes_have_their_shares_and_sizes_and_carry_on(load):
    world = generate(load(CLASSES + '[[phase]]\nclasses.b = { work = "constant", mean_work = 9, share = 3 }'), 1)
    sizes, classes = world.workload.sizes.reshape(2, -1), world.classes.reshape(2, -1)
    assert sizes == pytest.approx(1 + classes * [[4], [8]])
    assert classes.mean(1) == pytest.approx([0.25, 0.5], abs=0.03)
    assert world.workload.load(1) == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SERVER + "mean_wrok = 2", 'did you mean "mean_work"'),
        (SERVER.replace("constant", "normal"), "'exponential', 'lognormal'"),
        (SERVER.replace("constant", "pareto") + "shape = 1", "must be over 1"),
        (SERVER + "speeds = { a = 1 }", "speeds: means nothing to the round-robin system"),
        (SERVER.replace("100", "4000000") + "[[phase]]", "over the limit of 5,000,000"),
        (FARM + "speeds = { c = 1 }", "no [[node]] called 'c'"),
        (FARM.replace('"b"', '"a"'), "each with a name of its own"),
        (FARM + "workers = { a = 2 }", "can change only if it has rejects = true"),
        (FARM.replace("farm", "batches").replace(" }", ", rejects = true }"), "rejects: means nothing"),
        (FARM + "classes.a = {}", "classes: means nothing to the farm system"),
        (CLASSES + "mean_work = 2", "give it for each class"),
        (CLASSES + "[[phase]]\nclasses.c = {}", "must name them all"),
        ('system = "farm"', "phase: is missing"),
    ],
)
def test_mistakes_name_the_cause(load, text, message):
    with pytest.raises(InputError) as error:
        load(text)
    assert message in str(error.value)
