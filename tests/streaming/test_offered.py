"""The best rendition that a page was offered."""

from testbed.results.events import Offer, Segment
from testbed.streaming.watching.offered import Offered


def master(*renditions):
    lines = (f"#EXT-X-STREAM-INF:BANDWIDTH={kbps}000,RESOLUTION={size}\n{kbps}.m3u8\n" for size, kbps in renditions)
    return ("#EXTM3U\n" + "".join(lines)).encode()


def offered(**manifests):
    found = Offered()
    for name, data in manifests.items():
        found.read(f"http://example.test/{name}.m3u8", data, 0)
    return found


def played(width, height, kbps):
    return [Segment(0, 0, 2, 0, kbps, width, height, 25, "h264")]


FILM = master(("426x240", 400), ("1280x720", 2000), ("1280x720", 4000))


def test_a_top_rendition_that_never_played_is_numbered_above_those_that_did():
    assert offered(film=FILM).best(0, played(426, 240, 350)) == Offer(0, 2, 4000, 1280, 720, 0, "")
    assert offered(film=FILM).best(0, played(1280, 720, 1800)).rung == 2


def test_one_that_played_keeps_its_number():
    assert offered(film=FILM).best(0, played(1280, 720, 3500)).rung == 2


def test_the_manifest_of_another_video_does_not_count():
    both = offered(advert=master(("1920x1080", 8000)), film=FILM)
    assert both.best(0, played(426, 240, 350)).bitrate_kbps == 4000


def test_a_media_playlist_or_a_broken_manifest_offers_nothing_and_is_read_once():
    playlist = b"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n0.ts\n#EXT-X-ENDLIST\n"
    found = offered(playlist=playlist, broken=b"<MPD")
    assert found.best(0, played(426, 240, 350)) is None
    assert not found.wants("http://example.test/broken.m3u8?token=2")
