"""A row of FFmpeg's filters, for pictures whose form may change at any time."""

from collections.abc import Iterator, Sequence

import av
from av.filter import Graph
from av.filter.context import FilterContext

from testbed.media.timing import TICK

# A filter's name and its arguments.
Step = tuple[str, str]


class Chain:
    """It is built anew when the steps or the pictures' form change. Times are in ticks."""

    def __init__(self) -> None:
        self._graph: Graph | None = None
        self._built: tuple[object, ...] = ()

    def push(self, frame: av.VideoFrame, steps: Sequence[Step]) -> list[av.VideoFrame]:
        """What comes out. Without steps, that is the picture itself."""
        if not steps:
            return [*self.finish(), frame]
        left = []
        if (wanted := (_described(frame), *steps)) != self._built:
            left, graph = self.finish(), Graph()
            graph.threads = 1
            source = add_source(graph, frame)
            graph.link_nodes(source, *(graph.add(name, text or None) for name, text in steps), graph.add("buffersink"))
            self._graph, self._built = graph, wanted
        assert self._graph
        self._graph.vpush(frame)
        return [*left, *drained(self._graph)]

    def apply(self, frame: av.VideoFrame, steps: Sequence[Step]) -> av.VideoFrame:
        """For filters that hold no picture back."""
        return self.push(frame, steps)[-1]

    def finish(self) -> list[av.VideoFrame]:
        graph, self._graph, self._built = self._graph, None, ()
        if not graph:
            return []
        graph.vpush(None)
        return list(drained(graph))


def add_source(graph: Graph, like: av.VideoFrame) -> FilterContext:
    """It is told the colours too, or FFmpeg would convert them to BT.601."""
    return graph.add("buffer", f"{_described(like)}:time_base={TICK}:pixel_aspect=1")


def drained(graph: Graph) -> Iterator[av.VideoFrame]:
    while True:
        try:
            yield graph.vpull()
        except (av.BlockingIOError, av.EOFError):
            return


def _described(frame: av.VideoFrame) -> str:
    colours = f"colorspace={frame.colorspace}:range={frame.color_range}"
    return f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:{colours}"
