"""How results show themselves in a terminal and in a notebook."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._base import Array
from ..goals.goal import distinct
from ..plant.plant import Plant

WIDTH = 100
# A gain is printed whole up to this many entries. Of a larger one, and of a list of plants, that many are shown.
MOST_ENTRIES, MOST_LISTED = 64, 6


def gain_text(K: Array) -> str:
    """Print every digit, since a gain that puts poles close together can fail when rounded; but not every entry."""
    if K.size <= MOST_ENTRIES:
        return np.array2string(K, separator=", ", floatmode="unique", max_line_width=WIDTH)
    places = np.argwhere(K)
    lines = [f"[{i}, {j}] = {K[i, j].item()!r}" for i, j in places[:MOST_LISTED]]
    head = f"{K.shape[0]} by {K.shape[1]}, with {len(places)} nonzero entries"
    return "\n".join([head, *lines, *["and more: save or export the design for all"] * (len(places) > MOST_LISTED)])


def plant_rows(plants: Sequence[Plant]) -> list[tuple[str, str]]:
    """Say what was read. Plants that would read alike share a line, and an uncertain one is given by its middle."""
    firsts = distinct(plants)
    texts = [described(p) + (f"; the middle of {p._scenario.box!r}" if p._scenario else "") for p in firsts]
    texts = list(dict.fromkeys(texts))
    texts[MOST_LISTED:] = [f"and {len(texts) - MOST_LISTED} more"] * (len(texts) > MOST_LISTED)
    return [("" if i else "plant" if len(firsts) == 1 else f"{len(firsts)} plants", x) for i, x in enumerate(texts)]


def described(plant: Plant) -> str:
    counts, notes = plant._sizes()
    sizes = ", ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items())
    time = "discrete time" + f", dt {plant.dt:g}" * (plant.dt is not True) if plant.dt else "continuous time"
    return f"{plant.name}: " * bool(plant.name) + "; ".join([sizes, time, *notes])


class Summarised(ABC):
    @abstractmethod
    def _summary(self) -> list[tuple[str, str]]:
        """Return the rows to show, as a name and a text."""

    def __repr__(self) -> str:
        rows, lines = self._summary(), [type(self).__name__]
        width = max(len(name) for name, _ in rows)
        for name, text in rows:
            parts = text.splitlines() if "\n" in text or text.startswith("[") else textwrap.wrap(text, WIDTH - width)
            lines += [f"  {'' if i else name:{width}}  {part}" for i, part in enumerate(parts)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        style = 'style="text-align: left; vertical-align: top"'
        rows = []
        for name, text in self._summary():
            cell = f"<pre>{html.escape(text)}</pre>" if "\n" in text else html.escape(text)
            rows.append(f"<tr><th {style}>{html.escape(name)}</th><td {style}>{cell}</td></tr>")
        # The classes keep a notebook from reading dollar signs in a plant's name as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
