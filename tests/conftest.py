import os

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture
def compleib():
    """The loader, where the user's copy of the collection is at hand."""
    if not os.environ.get("SOFDESIGN_COMPLEIB"):
        pytest.skip("SOFDESIGN_COMPLEIB is not set")
    from sofdesign import compleib

    return compleib


@pytest.fixture(autouse=True)
def empty_data_folder(tmp_path_factory, monkeypatch):
    """Keep a developer's imported COMPleib out of the tests."""
    monkeypatch.setenv("SOFDESIGN_DATA", str(tmp_path_factory.getbasetemp() / "data"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
