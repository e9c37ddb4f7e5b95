"""The progress bar of a design."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(wanted: bool, total: int | None) -> Iterator[Callable[[float], None]]:
    if not wanted:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc="designing", unit=" starts", leave=False, file=sys.stderr) as bar:

        def advance(best: float) -> None:
            bar.set_postfix_str(f"best {best:.6g}", refresh=False)
            bar.update()

        yield advance
