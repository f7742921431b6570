import re

import pytest
from support import ROOT
from support.networks import network

from trimtab.simulator.capacity.description import read_description
from trimtab.simulator.capacity.network import Network
from trimtab.text import InputError

TWO_NODES = """budget = 30
arrival_rate = 2.0
[[node]]
name = "web"
entry = 1.0
routes = { db = 0.6 }
[[node]]
name = "db"
cost = 3.0
routes = { web = 0.2 }
"""


def read(tmp_path, text):
    (path := tmp_path / "a.toml").write_text(text)
    return Network(read_description(path))


def test_the_reconstruction_has_the_papers_visit_ratios():
    visits = Network(read_description(ROOT / "examples/networks/nine-nodes.toml")).visits
    assert visits == pytest.approx([0.2, 0.3, 0.5, 1.3667, 5.9, 0.41, 0.54667, 5.31, 1], rel=1e-4)


def test_an_unstable_budget_names_the_least_and_one_that_works(tmp_path):
    with pytest.raises(InputError, match="unstable") as error:
        read(tmp_path, TWO_NODES.replace("30", "6"))
    least, advised = map(float, re.search(r"over ([\d.]+); ([\d.]+)", str(error.value)).groups())
    assert least == pytest.approx(2 * (1 + 3 * 0.6) / (1 - 0.12))
    assert least / advised == pytest.approx(0.8, abs=0.01)


def test_servers_share_the_load_and_a_budget_that_just_keeps_up_is_unstable():
    nodes = [{"name": "a", "entry": 1, "servers": 4, "cost": 2, "routes": {"a": 0.5}}]
    assert network(nodes, budget=1.001).least_budget == 1
    with pytest.raises(InputError, match="unstable"):
        network(nodes, budget=1)


def test_a_closed_loop_matters_only_if_jobs_reach_it():
    loop = [{"name": "b", "routes": {"b": 0.1, "c": 0.9}}, {"name": "c", "routes": {"b": 0.7, "c": 0.3}}]
    assert network([{"name": "a", "entry": 1}, *loop], budget=5).names == ["a"]
    with pytest.raises(InputError, match="reach 'b', 'c' never leave"):
        network([{"name": "a", "entry": 1, "routes": {"b": 0.001}}, *loop], budget=5)


def test_thirds_may_be_rounded():
    thirds = network([{"name": name, "entry": 0.333} for name in "abc"], budget=5)
    assert thirds.visits == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("db = 0.6", "DB = 0.6", "node 'web': routes: no node is called 'DB'; did you mean \"db\""),
        ("db = 0.6", "exit = 0.6", "a job needs no route"),
        ("db = 0.6", "db = 0.6, web = 0.5", "node 'web': its routes add up to 1.1"),
        ("db = 0.6", "db = -0.6", "node 'web': routes.db: must be greater"),
        ("db = 0.6", "web = 0.99999", "over the limit of 10,000"),
        ("entry = 1.0", "entry = 0.5", "add up to 0.5"),
        ('"db"\n', '"web"\n', "two nodes are called 'web'"),
        ('name = "db"\n', "", "node 2: name: is missing"),
        ("cost = 3.0", "cost = 0", "node 'db': cost: must be greater"),
        ("cost = 3.0", "cots = 3", 'did you mean "cost"'),
        ("cost = 3.0", "budget = 3", r"top of the file, above the first \[\[node\]\]"),
        ("cost = 3.0", "shape = 3", "exponential service has no shape"),
        ("cost = 3.0", 'service = "lognormal"\nshape = 3', "from 0.01 to 2"),
        ("cost = 3.0", 'service = "normal"', "must be 'exponential'"),
        ("30", "nan", "budget: must be a finite number"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, TWO_NODES.replace(old, new))


@pytest.mark.parametrize("text", ["", '[node]\nname = "a"', TWO_NODES.replace("[node]", "[nodes]")])
def test_a_file_without_nodes_is_told_how_to_start_one(tmp_path, text):
    with pytest.raises(InputError, match=r"start each with \[\[node\]\]"):
        read(tmp_path, text)
