"""Several viewers' screens in one film, on the clock of their runs, each with its label and its running score."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import av
import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from testbed.assessment.pictures.film import sound_hz, with_sound
from testbed.assessment.pictures.screen import Screen, Shown
from testbed.assessment.pictures.states import COLOURS, States
from testbed.assessment.pictures.stored import screen_of, settings_of
from testbed.assessment.stored_scores import rescored
from testbed.media.boxing import fitted
from testbed.media.delivery import Delivery, Sound
from testbed.media.source import frame_rate
from testbed.quality import qoe
from testbed.quality.fluidity import Score
from testbed.report.drawing import short
from testbed.report.groups import label_of
from testbed.results.run import RunFolder, RunRecord
from testbed.scenario.endpoints import Client
from testbed.scenario.metrics import metric

Watched = tuple[RunRecord, RunFolder, Client]
_WIDEST, _TALLEST, _NARROWEST = 1920, 1600, 320
_PANEL, _GROUND = "#1A1A1A", "#000000"


@dataclass(frozen=True, slots=True)
class _Viewer:
    label: str
    screen: Screen
    states: States
    trace: Sequence[Score]
    mos: float
    duration_s: float


def write_side_by_side(runs: Sequence[Watched], source: Path | None, path: Path) -> None:
    """The sound is the first viewer's."""
    viewers = [_viewer(label, *run, source) for label, run in zip(_labels(runs), runs, strict=True)]
    recipes = [viewer.screen.clips[0].recipe.rendered for viewer in viewers]
    columns = len(viewers) if len(viewers) < 4 else math.ceil(math.sqrt(len(viewers)))
    rows, largest = math.ceil(len(viewers) / columns), max(recipes, key=lambda recipe: recipe.width * recipe.height)
    scale = min(1, _WIDEST / columns / largest.width, _TALLEST / rows / largest.height)
    scale = max(scale, _NARROWEST / max(largest.width, largest.height))
    box = max(_NARROWEST, round(largest.width * scale / 2) * 2), round(largest.height * scale / 2) * 2
    end_s, rate = max(viewer.duration_s for viewer in viewers), max(map(frame_rate, recipes))
    tiles = [_Tile(viewer, box, end_s) for viewer in viewers]
    width, height = tiles[0].size
    sheet = Image.new("RGB", (columns * width, rows * height), _GROUND)
    with Delivery(path, *sheet.size, rate, sound_hz(viewers[0].screen)) as film:
        for number in range(round(end_s * rate)):
            for place, tile in enumerate(tiles):
                sheet.paste(tile.at(float(number / rate)), (place % columns * width, place // columns * height))
            film.add(av.VideoFrame.from_ndarray(np.asarray(sheet), "rgb24"), tiles[0].sound)


def _labels(runs: Sequence[Watched]) -> list[str]:
    """The swept values, and whatever else tells the runs apart."""
    repeats = {record.repeat for record, _, _ in runs}
    places = [folder.path.resolve().parent.parent.parts for _, folder, _ in runs]
    depth = next((n for n in range(1, 4) if len({place[-n:] for place in places}) == len(set(places))), 1)
    labels = []
    for (record, _, client), place in zip(runs, places, strict=True):
        parts = (
            "/".join(place[-depth:]) * (len(set(places)) > 1),
            label_of(record.values),
            client.name * (len(record.clients) > 1),
            f"repeat {record.repeat}" * (len(repeats) > 1),
        )
        labels.append((", ".join(filter(None, parts)) or record.run) + " (invalid)" * (not record.valid))
    return labels


def _viewer(label: str, record: RunRecord, folder: RunFolder, client: Client, source: Path | None) -> _Viewer:
    screen, files = screen_of(record, folder, client, source), folder.host(client.name)
    settings = settings_of(record, folder)
    trace = files.scores(qoe.NAME)
    if record.score_version != qoe.VERSION:
        found = rescored(record, folder, source)
        record, trace = found.record, found.experiences[client.name].trace
    mos = record.clients[client.name].get("mos")
    return _Viewer(label, screen, States(settings, client, files), trace, mos or 1.0, record.duration_s)


class _Tile:
    """A label, the screen, and under it the score of each second so far. Times must be asked for in order."""

    def __init__(self, viewer: _Viewer, box: tuple[int, int], end_s: float) -> None:
        self._viewer, self._box, self._end_s = viewer, box, end_s
        self._line = line = max(11, box[0] // 32) * 2
        self._edge = line // 6
        self.size = box[0] + 2 * self._edge, box[1] + 4 * line
        face = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
        self._font = ImageFont.truetype(face, round(0.6 * line))
        self._beats = with_sound(viewer.screen)
        self._next = next(self._beats, None)
        self._shown: Shown | None = None
        self._base = Image.new("RGB", self.size, _GROUND)
        self.sound: Callable[[int], Sound] | None = None
        pen, length = ImageDraw.Draw(self._base), 80
        while self._font.getlength(label := short(viewer.label, length)) > box[0] and length > 4:
            length -= 2
        pen.text((self._edge, line / 2), label, "white", self._font, "lm")
        pen.rectangle((self._edge, self._y(5), self._x(end_s), self._y(1)), _PANEL)

    def at(self, time_s: float) -> Image.Image:
        viewer, line, edge = self._viewer, self._line, self._edge
        self._advance(time_s)
        image, state = self._base.copy(), viewer.states.at(time_s)
        pen, bottom = ImageDraw.Draw(image), line + self._box[1]
        if state and state != "playing":
            pen.rectangle((edge, line, edge + self._box[0] - 1, bottom - 1), outline=COLOURS[state], width=edge)
            pen.rectangle((edge, line, edge + self._font.getlength(state) + 4 * edge, 2 * line), COLOURS[state])
            pen.text((3 * edge, 1.5 * line), state, "white", self._font, "lm")
        if time_s >= viewer.duration_s:
            pen.rectangle((edge, line, edge + self._box[0] - 1, bottom - 1), _PANEL)
            pen.text((self.size[0] / 2, (line + bottom) / 2), "the run has ended", "#BBB", self._font, "mm")
        points = viewer.trace[: bisect_right(viewer.trace, time_s, key=lambda point: point.time_s) + 1]
        begun = bool(points) and state not in (None, "waiting")
        if begun or time_s >= viewer.duration_s:
            pen.line([(self._x(min(p.time_s, time_s)), self._y(p.mos)) for p in points], "#56B4E9", 2)
        pen.line([(self._x(time_s), self._y(5)), (self._x(time_s), self._y(1))], "white")
        now = f"{points[-1].mos:.1f}" if begun else "–"
        pen.text((edge, bottom + line / 2), f"{time_s:.0f} s   MOS now {now}", "white", self._font, "lm")
        session = f"session {metric('mos').format(viewer.mos)}"
        pen.text((self._x(self._end_s), bottom + line / 2), session, "#BBB", self._font, "rm")
        return image

    def _advance(self, time_s: float) -> None:
        """In a film at a higher rate than this viewer's, a beat's sound runs on over several pictures."""
        shown, half_s = self._shown, 0.5 / self._viewer.screen.fps
        while self._next and self._next[0].time_s <= time_s + half_s:
            (beat, self.sound), self._next = self._next, next(self._beats, None)
            self._shown = beat.shown
        if not self._next:
            self.sound = None
        if self._shown and self._shown is not shown:
            width, height, _ = self._viewer.screen.clips[0].recipe.master
            self._base.paste(fitted(self._shown.frame, width / height, self._box), (self._edge, self._line))

    def _x(self, time_s: float) -> float:
        return self._edge + (self._box[0] - 1) * time_s / self._end_s

    def _y(self, mos: float) -> float:
        return self.size[1] - self._line * (0.4 + 1.6 * (mos - 1) / 4)
