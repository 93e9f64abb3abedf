import pytest

from tests.streaming.packages import make_film


@pytest.fixture(scope="session")
def two_rungs(tmp_path_factory):
    """4 s at 10 pictures a second, with a key picture each second."""
    return make_film(tmp_path_factory.mktemp("film") / "film.mp4")
