"""What a design may minimise or must respect: one file a goal."""

import importlib
import pkgutil

from .goal import Goal


def kinds() -> dict[str, type[Goal]]:
    """Return the goals of this folder, by the names under which they are saved."""
    modules = [importlib.import_module(f".{module.name}", __name__) for module in pkgutil.iter_modules(__path__)]
    found = [each for module in modules for each in vars(module).values() if isinstance(each, type)]
    return {kind.__name__: kind for kind in found if issubclass(kind, Goal)}
