from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of market files beside the checkout, which belong to others."""
    if not (SHARED / "market").is_dir():
        pytest.skip("the real market files are not beside this checkout, in ../shared")
    return SHARED
