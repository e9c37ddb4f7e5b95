"""How results show themselves in a terminal and in a notebook."""

import html
import textwrap
from abc import ABC, abstractmethod

import numpy as np

from .._base import Array

WIDTH = 100


def in_full(K: Array) -> str:
    """Print every digit: a gain that puts poles close together can fail when rounded."""
    return np.array2string(K, separator=", ", floatmode="unique", threshold=K.size, max_line_width=WIDTH)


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
