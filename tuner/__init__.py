"""Keeps a running scheduler tuned with constant-step tracking SPSA."""

from typing import TYPE_CHECKING

from trimtab.lazy import exports

if TYPE_CHECKING:
    from trimtab.decision import Decision
    from trimtab.knobs import Range, Shares
    from trimtab.quantum.tuner import Job, QuantumTuner
    from trimtab.saved import StateError
    from trimtab.spsa.tuner import Trial, Tuner
else:
    __getattr__, __dir__ = exports(
        __name__,
        {
            "trimtab.decision": ["Decision"],
            "trimtab.knobs": ["Range", "Shares"],
            "trimtab.quantum.tuner": ["Job", "QuantumTuner"],
            "trimtab.saved": ["StateError"],
            "trimtab.spsa.tuner": ["Trial", "Tuner"],
        },
    )

__all__ = ["Decision", "Job", "QuantumTuner", "Range", "Shares", "StateError", "Trial", "Tuner"]
