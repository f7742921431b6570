"""Tables whose last axis has a column for each feature, and grows as new features appear."""

import numpy as np

from trimtab.knobs import Vector
from trimtab.saved import State, numbers


class Columns:
    """Every array attribute is such a table."""

    def _tables(self) -> dict[str, Vector]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def widen_to(self, columns: int) -> None:
        for name, table in self._tables().items():
            setattr(self, name, np.concatenate((table, np.zeros((*table.shape[:-1], columns - table.shape[-1]))), -1))

    def state(self) -> State:
        return {name: table.ravel().tolist() for name, table in self._tables().items()}

    def load(self, saved: State, columns: int) -> None:
        for name, table in self._tables().items():
            setattr(self, name, np.reshape(numbers(saved[name]), (*table.shape[:-1], columns)))
