"""An encoded clip in the cache: an ordinary MP4, and an index that lets a server read it without a demuxer."""

import json
import mmap
from dataclasses import asdict, dataclass
from pathlib import Path

from testbed.media.recipe import Recipe
from testbed.protocols import nal
from testbed.protocols.codecs import CODECS

VIDEO_FILE = "clip.mp4"
INDEX_FILE = "index.json"


@dataclass(frozen=True, slots=True)
class Index:
    """Samples are (offset, length) in the MP4. The configurations are the codecs' own records, in hexadecimal.

    Pictures are in decoding order, and `shown` gives each one's place in the order of display.
    """

    recipe: Recipe
    sha256: str
    video_config: str
    video: list[tuple[int, int]]
    shown: list[int]
    audio_config: str
    audio: list[tuple[int, int]]

    def write(self, folder: Path) -> None:
        (folder / INDEX_FILE).write_text(json.dumps(asdict(self)), encoding="utf-8")

    @classmethod
    def read(cls, folder: Path) -> "Index":
        data = json.loads((folder / INDEX_FILE).read_text(encoding="utf-8"))
        return cls(**{**data, "recipe": Recipe.from_json(data["recipe"])})


class Clip:
    def __init__(self, folder: Path) -> None:
        self.index = Index.read(folder)
        self.recipe = self.index.recipe
        self.path = folder / VIDEO_FILE
        self.codec = CODECS[self.recipe.codec]
        self.sets = self.codec.parameter_sets(bytes.fromhex(self.index.video_config))
        self.length_s = len(self.index.video) / self.recipe.fps
        with self.path.open("rb") as file:
            self._data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def sample(self, number: int) -> bytes:
        offset, length = self.index.video[number]
        return self._data[offset : offset + length]

    def picture(self, number: int) -> list[bytes]:
        """Its slices; for a key picture, after the parameter sets. The encoder's only SEI is a note of its settings."""
        slices = list(filter(self.codec.is_slice, nal.split_sample(self.sample(number))))
        return slices if number % self.recipe.keyframe_pictures else [*self.sets, *slices]

    def is_reordered(self, number: int) -> bool:
        """Whether it is a B-frame. No picture refers to one."""
        return self.index.shown[number] < number

    def sound(self, number: int) -> bytes:
        offset, length = self.index.audio[min(number, len(self.index.audio) - 1)]
        return self._data[offset : offset + length]
