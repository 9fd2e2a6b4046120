from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def real_files():
    if not (SHARED / "real").is_dir():
        pytest.skip("the real telescope files are not in ../shared/real")
    return SHARED / "real"
