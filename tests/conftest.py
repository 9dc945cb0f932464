from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """Reference data that is kept beside the checkout, where there is any."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no reference data beside the checkout")
    return folder
