import json
import os
from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)  # test processes run side by side


@pytest.fixture(scope="session")
def reference():
    """Right answers from 60-digit arithmetic, for RBF kernels on the unit cube."""
    return json.loads((Path(__file__).parent / "data" / "reference_values.json").read_text())


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's data, which the project does not ship."""
    folder = os.environ.get("TORCHDESIGN_DATA", "")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHDESIGN_DATA does not name the folder of real data sets")
    return Path(folder)
