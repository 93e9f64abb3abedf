"""The examples that come with the product, and how a bare name finds one."""

from pathlib import Path
from typing import Literal, get_args

from testbed.errors import InputError, nearest

Kind = Literal["scenario", "campaign", "study"]
_FOLDERS = {"scenario": "", "campaign": "campaigns", "study": "studies"}
# The file to start from, for each common question.
QUESTIONS = {
    "start/my-video.yaml": "How little bandwidth can my video live with?",
    "start/my-player.yaml": "Has a change made my web player worse?",
    "start/pipeline.yml": "Can a hosted CI tell me so?",
    "start/my-service.yaml": "What do viewers of my service see on a mobile link?",
    "trace-set.yaml": "Which ABR rule does best on my traces?",
    "web-players.yaml": "Which web player does best on my trace?",
    "desktop-players.yaml": "What does a desktop player show?",
    "live-latency.yaml": "How low can a live stream's latency go?",
    "http-versions.yaml": "Does HTTP/3 help under loss?",
    "webrtc-bandwidth-sweep.yaml": "How does a call take a narrow link?",
    "loss-sweep.yaml": "What does loss do to a stream over RTP?",
    "campaigns/nightly.yaml": "Has anything changed since last night?",
    "studies/dash-ladder.yaml": "How do people rate it?",
}


def shipped_folder() -> Path:
    """Inside the wheel, or beside the package in a checkout. inventory.yaml lies next to it in both."""
    packaged = Path(__file__).with_name("shipped")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "scenarios"


def shipped(kind: Kind) -> dict[str, Path]:
    return {file.stem: file for file in sorted((shipped_folder() / _FOLDERS[kind]).glob("*.yaml"))}


def is_bare(name: str | Path, folder: Path = Path()) -> bool:
    """Whether this stands for a shipped file, and not for a path from `folder`."""
    return Path(name).name == str(name) and not Path(name).suffix and not (folder / name).is_file()


def find_file(name: str | Path, kind: Kind) -> Path:
    if not is_bare(name):
        return Path(name)
    if str(name) not in (known := shipped(kind)):
        from testbed.inputs.kinds import mistaken  # Here, so that completion need not load the YAML reader.

        if other := next((other for other in get_args(Kind) if str(name) in shipped(other)), None):
            raise mistaken(name, other, kind)
        raise InputError(f"there is no such file or shipped {kind}", nearest(str(name), known), str(name))
    return known[str(name)]
