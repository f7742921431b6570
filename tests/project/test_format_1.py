"""What earlier releases saved still opens, whole."""

import json
import shutil

import pytest
from support import ROOT, eventually
from support.daemon import POOL
from support.plugins import bowl_loop

from trimtab import BatchSplitter, QuantumTuner, Splitter, StateError, Tuner
from trimtab.saved import FORMAT

FIXTURES = ROOT / "tests" / "fixtures"
FORMAT_1 = FIXTURES / "format-1"


def saved(name):
    return json.loads((FORMAT_1 / f"{name}.json").read_text())


def test_every_format_has_fixtures():
    assert {path.name for path in FIXTURES.glob("format-*")} == {f"format-{n}" for n in range(1, FORMAT + 1)}


def test_tuner_saved_between_two_probes():
    tuner = Tuner.restore(saved("tuner"))
    assert (tuner.estimate["timeout"], tuner.estimate["workers"]) == (pytest.approx(0.09168937), 20)
    trial = tuner.ask()
    assert (trial.id, trial.values["split"]["a"]) == (202, pytest.approx(0.61354326))
    assert tuner.tell(trial, 0.001).action == "step"


def test_quantum_tuner():
    tuner = QuantumTuner.restore(saved("quantum-tuner"))
    assert (tuner.estimate, tuner.quantum, tuner.switch_cost) == pytest.approx((0.03129099, 0.02511161, 0.002))
    assert tuner.state()["history"]["sizes"] == saved("quantum-tuner")["history"]["sizes"]


def test_splitter():
    splitter = Splitter.restore(saved("splitter"))
    assert splitter.weights == pytest.approx({"a": 0.6, "c": 0.324, "e": 0.076, "f": 0}, abs=0.02)


def test_batch_splitter_saved_between_two_probes():
    splitter = BatchSplitter.restore(saved("batch-splitter"))
    assert splitter.split(8000) == {"a": 960, "b": 1845, "c": 5195}


def test_an_haproxy_loop_saved_while_tuning(daemon, site):
    """HAProxy has the weights that were written, as if it had carried them over a reload."""
    daemon.state.mkdir()
    shutil.copy(FORMAT_1 / "loop-haproxy.json", daemon.state / "api.json")
    site.start(options={"fast": "weight 10", "middling": "weight 20", "slow": "weight 30"})
    site.ask("set weight api/fast 256;set weight api/middling 57;set weight api/slow 23")
    daemon.start(site.loop())
    assert eventually(lambda: daemon.metric("node_base_latency_seconds", node="slow")) == pytest.approx(0.016, rel=0.2)
    daemon.stop()
    assert site.weights() == {"fast": 10, "middling": 20, "slow": 30}


def test_the_daemons_files(daemon, tmp_path):
    daemon.state.mkdir()
    shutil.copy(FORMAT_1 / "loop-pool.json", daemon.state / "jobs.json")
    shutil.copy(FORMAT_1 / "loop-bowl.json", daemon.state / "bowl.json")
    (trouble := tmp_path / "trouble").write_text("silence")
    daemon.start(POOL + bowl_loop(extra=f'trouble_file = "{trouble}"'))
    eventually(lambda: daemon.metric("loop_up") == 2)
    assert daemon.metric("knob_estimate", knob="quantum") == pytest.approx(0.03129099)
    assert daemon.metric("knob_estimate", knob="x") == pytest.approx(29.30329465)


def damaged(state):
    """Copies with one key gone, or one value made nonsense."""
    for key, value in state.items():
        if key not in ("options", "limits"):  # their keys have defaults
            yield {other: kept for other, kept in state.items() if other != key}
            inner = damaged(value) if isinstance(value, dict) else ["nonsense", float("nan")]
            yield from (state | {key: replacement} for replacement in inner)


@pytest.mark.parametrize(
    ("kind", "name"),
    [(Tuner, "tuner"), (QuantumTuner, "quantum-tuner"), (Splitter, "splitter"), (BatchSplitter, "batch-splitter")],
)
def test_any_damage_is_one_clear_error(kind, name):
    for state in [None, [], saved("loop-pool"), *damaged(saved(name))]:
        with pytest.raises(StateError):
            kind.restore(state)
