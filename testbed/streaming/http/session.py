"""The HTTP player from the manifest to the film's end. It fetches every byte, and shows none."""

from dataclasses import replace

from testbed.protocols import MalformedError, dash, hls
from testbed.protocols.presentation import Locator, Period, Piece, Representation, UnsupportedError
from testbed.results.events import Buffer, End, Event, Failure, Notice, Trouble
from testbed.results.problems import Problem
from testbed.scenario.endpoints import Client
from testbed.streaming.http.abr import Rule
from testbed.streaming.http.edge import Edge, StreamStoppedError
from testbed.streaming.http.inspection import Fetched, Inspector
from testbed.streaming.http.schedule import Schedule
from testbed.streaming.http.track import MissingError, Outside, Track
from testbed.streaming.player.session import RefusedError

_NO_VIDEO = "a variant without video"


class HttpSession:
    """Each segment is looked into, unless the package is `our_own`, whose manifest is true.

    `epoch_s` is the Unix time of time 0, by which a live stream is followed. `failure` is set once the player
    has failed and has played what it had.
    """

    def __init__(
        self, url: str, client: Client, rule: Rule | None, outside: Outside, our_own: bool = False, epoch_s: float = 0.0
    ) -> None:
        self._epoch_s = epoch_s
        self._live_video: Track | None = None
        self.schedule: Schedule | None = None
        self._url, self._client, self._rule, self._outside = url, client, rule, outside
        self._events: list[Event] = []
        self._notices: dict[str, Notice] = {}
        self._tracks: dict[int, Track] = {}
        self._kept: dict[Locator, bytes] = {}
        self._inspector = Inspector(outside, our_own)
        self._error: RefusedError | None = None
        self.failure: Failure | None = None

    async def play(self) -> None:
        """Until all has been shown, or the player has failed."""
        try:
            await self._load()
        except StreamStoppedError as error:
            self._events.append(Trouble(round(self._outside.now(), 6), str(error), True, "encoder_stopped"))
            return
        except RefusedError as error:
            self._error = error
        except MalformedError as error:
            kind = "unsupported_stream" if isinstance(error, UnsupportedError) else "broken_manifest"
            self._error = RefusedError(f"the manifest cannot be played: {error}", kind)
        ended_s = None
        if self.schedule:
            playout = self.schedule.playout
            if self._error:
                playout.drain(self._outside.now())
            await self._outside.sleep(playout.level_s + 0.001)
            playout.advance(self._outside.now())
            ended_s = playout.ended_s
            if ended_s is None:
                # The run ended first.
                return
        if self._error:
            self.failure = self._error.failure(self._outside.now() if ended_s is None else ended_s)

    async def _load(self) -> None:
        data, url, _ = await self._outside.fetch("manifest", Locator(self._url))
        now_s = self._outside.now()
        periods = hls.parse(data, url) if hls.is_playlist(data) else dash.parse(data, url, self._epoch_s + now_s)
        # The periods of a live stream come and go, so they are all played by the rungs of the latest.
        periods = periods[-1:] if periods[-1].video[0].live else periods
        periods = [await self._surveyed(period) for period in periods]
        if names := dict.fromkeys(name for period in periods for name in period.passed_over):
            self._say([Problem("skipped_tracks", f"the player skips {'; '.join(names)}")])
        self.schedule = schedule = Schedule(self._outside.now(), periods, self._client, self._rule)
        edge = Edge(url, data, schedule, self._outside, self._epoch_s)
        while not schedule.complete:
            await self._outside.sleep(schedule.wait_s)
            if self._live_video and not schedule.wants_audio():
                # A rung is chosen by how things stand once its segment is there.
                await edge.next("video", self._live_video)
            self._note_level(schedule)
            await self._fetch_next(schedule, edge)
            self._note_level(schedule)
            self._say(schedule.remarks)

    def events(self) -> list[Event]:
        """All so far, in order, without an end."""
        now_s = self._outside.now()
        events = [*self._events, *self._notices.values()]
        if self.schedule:
            self.schedule.playout.advance(now_s)
            events += self.schedule.events
        if self.failure:
            events.append(self.failure)
        elif self._error:
            cause = f"the player would have failed once its buffer was empty: {self._error}"
            events.append(Trouble(round(now_s, 6), cause, False, self._error.kind))
        return sorted(events, key=lambda event: event.time_s)

    def end(self, run_end_s: float) -> End:
        """Call it after `events`. A player that has failed stays frozen until `run_end_s`."""
        if self.failure:
            return End(max(run_end_s, self.failure.time_s), 0, None, None)
        ended_s = self.schedule and self.schedule.playout.ended_s
        return End(round(ended_s or self._outside.now(), 6), 0, None, None)

    def _say(self, remarks: list[Problem]) -> None:
        for kind, text in remarks:
            self._notices.setdefault(text, Notice(round(self._outside.now(), 6), text, kind))
        remarks.clear()

    def _note_level(self, schedule: Schedule) -> None:
        schedule.playout.advance(now_s := self._outside.now())
        self._events.append(Buffer(round(now_s, 6), round(schedule.playout.level_s, 6)))

    def _track(self, told: Representation, period: Period) -> Track:
        if id(told) not in self._tracks:
            self._tracks[id(told)] = Track(told, period.length_s, self._outside, self._kept)
        return self._tracks[id(told)]

    async def _surveyed(self, period: Period) -> Period:
        """Asks the media for what the choice of a rung needs and the manifest leaves out, across the link."""
        if len(period.video) == 1:
            return period
        by_height = self._rule is None and self._client.pinned.by == "height"
        # Where no variant says what it is, sound alone is looked for only below the lowest video.
        some_say, rungs = any(rung.codec or rung.height for rung in period.video), list[Representation]()
        for told in period.video:
            doubtful = period.gross and not (told.codec or told.height) and (some_say or not rungs)
            if not (doubtful or not told.bandwidth_bps or (by_height and not told.height)):
                rungs.append(told)
            elif rung := await self._examined(told, period):
                rungs.append(rung)
        passed_over = period.passed_over + (_NO_VIDEO,) * (len(rungs) < len(period.video))
        video = tuple(sorted(rungs, key=lambda rung: rung.rank)) or period.video[:1]
        return replace(period, video=video, passed_over=passed_over)

    async def _examined(self, told: Representation, period: Period) -> Representation | None:
        """None if it has no video. Its first bytes tell its size, and only a whole segment its rate."""
        track = self._track(told, period)
        if await track.find(lambda _: 0) is None:
            return told
        # The oldest segment of a live stream is about to go.
        piece = track.pieces[len(track.pieces) // 2 if track.told.live else 0]
        start = await track.start(piece)
        data = (
            await track.head(piece) if told.bandwidth_bps else (await self._outside.fetch("index", piece.locator)).data
        )
        found = await self._outside.probe(start + await track.decrypted(data, piece.key), piece.duration_s)
        if not found or not found.form.codec:
            return None if found else told
        bps = told.bandwidth_bps or round(8 * len(data) / (found.duration_s or 1))
        width, height, _, codec = found.form.filled(told.form)
        self._tracks[id(rung := replace(told, bandwidth_bps=bps, width=width, height=height, codec=codec))] = track
        return rung

    async def _first_segment_s(self, schedule: Schedule, edge: Edge) -> float:
        """The stated duration of the lowest rendition's first segment. Its playlist or index may have to be fetched."""
        track = self._track(schedule.period.video[0], schedule.period)
        await track.open()
        if track.told.live:
            piece = await edge.next("video", track)
            return piece.duration_s if piece else 0.0
        number = await track.find(schedule.cursors["video"].pick)
        return 0.0 if number is None else track.pieces[number].duration_s

    async def _fetch_next(self, schedule: Schedule, edge: Edge) -> None:
        outside = self._outside
        if schedule.needs_segment_duration:
            schedule.first_segment_s = await self._first_segment_s(schedule, edge)
        kind, told = schedule.ask(outside.now())
        track = self._track(told, schedule.period)
        await track.open()
        if kind == "video":
            schedule.playlist_end_s = track.told.end_s
        pieces: list[Piece] = track.pieces
        if is_live := bool(track.told.live):
            self._live_video = track if kind == "video" else self._live_video
            found = await edge.next(kind, track)
            pieces, number = ([found], 0) if found else ([], None)
        else:
            number = await track.find(schedule.cursors[kind].pick)
        self._say(track.remarks)
        if number is None:
            return schedule.ended(outside.now(), kind)
        piece = pieces[number]
        start, began_s = await track.start(piece), outside.now()
        try:
            data, _, size = await outside.fetch(kind, piece.locator)
        except MissingError:
            if is_live:
                return await edge.missed(track, began_s)
            if not await track.ends_before(number, schedule.cursors[kind].true_s):
                raise
            lacking_s = min(track.pieces[-1].end_s, schedule.period.length_s) - schedule.cursors[kind].true_s
            text = f"the manifest promises {max(0, lacking_s):.3g} s more {kind} than the server has"
            self._say([Problem("last_segment_missing", text)])
            return schedule.ended(outside.now(), kind)
        edge.delivered()
        if kind == "video":
            schedule.fetched(size, outside.now() - began_s)
        fetched = Fetched(track, piece, start, await track.decrypted(data, piece.key), len(data))
        content = await self._inspector.content(kind, fetched)
        self._say(self._inspector.remarks)
        if not content:
            self._say([Problem("skipped_tracks", f"the player skips {_NO_VIDEO}")])
            return schedule.barred()
        missing_s = self._inspector.missing_before(kind, fetched, content)
        captured_s = edge.captured_s(piece) if is_live and kind == "video" else None
        return schedule.arrived(outside.now(), kind, pieces, number, content, missing_s, captured_s)
