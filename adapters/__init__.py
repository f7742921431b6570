"""One outside system each. Other packages add theirs under the `trimtab.adapters` entry point group."""

from typing import TYPE_CHECKING

from trimtab.lazy import exports

if TYPE_CHECKING:
    from trimtab.daemon.adapter import Adapter
    from trimtab.daemon.config_models import LoopConfig
else:
    __getattr__, __dir__ = exports(
        __name__, {"trimtab.daemon.adapter": ["Adapter"], "trimtab.daemon.config_models": ["LoopConfig"]}
    )

__all__ = ["Adapter", "LoopConfig"]
