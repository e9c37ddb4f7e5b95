"""What a design may minimise or must respect: one file a goal."""

import importlib
import pkgutil

from .goal import Goal


def kinds() -> dict[str, type[Goal]]:
    """Return every goal by the name under which it is saved. No other takes a name from those of this folder."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f".{module.name}", __name__)
    return {kind._saved_as: kind for kind in sorted(Goal._kinds, key=lambda kind: kind.__module__.startswith(__name__))}
