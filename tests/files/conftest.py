import pytest
import scipy.io

import sofdesign as sof


@pytest.fixture
def load(tmp_path):
    """Load a plant from the text of a script, or from the variables of a MAT-file."""

    def load(content, **options):
        path = tmp_path / ("plant.m" if isinstance(content, str) else "plant.mat")
        path.write_text(content) if isinstance(content, str) else scipy.io.savemat(path, content)
        return sof.load_plant(path, **options)

    return load
