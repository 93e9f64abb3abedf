"""The renditions that a page was offered, and the numbers of those that it showed."""

import random
from dataclasses import replace

import pytest

from testbed.results.events import Offer, Request, Segment
from testbed.streaming.watching.offered import MOST_MANIFESTS, Offered

SITE = "http://example.test"
SMALL, LARGE = (426, 240), (1280, 720)
FILM = ((SMALL, 400), (LARGE, 2000), (LARGE, 4000))
# 2001-09-09T01:46:40Z
NOW_UNIX_S = 1e9


def multivariant(renditions, name="{kbps}.m3u8"):
    text = "#EXTM3U\n"
    for (width, height), kbps in renditions:
        text += f"#EXT-X-STREAM-INF:BANDWIDTH={kbps}000,RESOLUTION={width}x{height}\n{name.format(kbps=kbps)}\n"
    return text.encode()


def playlist(kbps, numbers=range(30), name="{kbps}-{number}.ts", ending="#EXT-X-ENDLIST"):
    text = f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:{numbers[0]}\n"
    for number in numbers:
        text += f"#EXTINF:2,\n{name.format(kbps=kbps, number=number, byte=number * 10**7)}\n"
    return (text + ending).encode()


def hls(renditions=FILM, folder="film", offered=None, **options):
    offered = offered or Offered()
    offered.read(f"{SITE}/{folder}/main.m3u8", multivariant(renditions), 0)
    for _, kbps in renditions:
        offered.read(f"{SITE}/{folder}/{kbps}.m3u8", playlist(kbps, **options), 0)
    return offered


def dash(addressing, head='mediaPresentationDuration="PT60S"', periods=1):
    text = ""
    for (width, height), kbps in FILM:
        text += f'<Representation id="{kbps}" bandwidth="{kbps}000" width="{width}" height="{height}">'
        text += f"{addressing.format(kbps=kbps)}</Representation>"
    text = f'<AdaptationSet mimeType="video/mp4">{text}</AdaptationSet></Period>'
    if periods == 1:
        text = f'<Period start="PT0S">{text}'
    else:
        text = "".join(f'<Period duration="PT4S"><BaseURL>p{number}/</BaseURL>{text}' for number in range(periods))
    offered = Offered()
    offered.read(f"{SITE}/film/main.mpd", f"<MPD {head}>{text}</MPD>".encode(), NOW_UNIX_S)
    return offered


TEMPLATE = '<SegmentTemplate media="{kbps}-$Number$.ts" duration="2" startNumber="0"/>'


def shown(rates_kbps, size=LARGE, first=0, at_s=1.0, form=7, source=0):
    """Segments of 2 s, one after another."""
    return [
        Segment(at_s + 2 * place, 2 * (first + place), 2, form, kbps, *size, 25, "h264", source)
        for place, kbps in enumerate(rates_kbps)
    ]


def fetch(name, at_s, kbps, span=None, status=200):
    return Request(at_s, at_s - 0.1, at_s, "xhr", f"{SITE}/{name}", span, status, round(kbps * 250 * 1.1))


def fetches(stated_kbps, segments, first=0, name="film/{kbps}-{number}.ts"):
    """One for each segment, half a second before it is shown."""
    return [
        fetch(name.format(kbps=kbps, number=number), segment.time_s - 0.5, segment.bitrate_kbps)
        for number, (kbps, segment) in enumerate(zip(stated_kbps, segments, strict=True), first)
    ]


def rungs(offered, segments, requests):
    return [segment.rung for segment in offered.numbered(segments, requests)[0]]


# A still scene at the top rendition has fewer bytes than a busy one at the middle.
STATED, MEASURED, PLACES = [4000, 4000, 2000, 2000, 4000], [3900, 900, 2600, 1900, 1500], [2, 2, 1, 1, 2]


@pytest.mark.parametrize("offered", [hls(), dash(TEMPLATE)], ids=["hls", "dash"])
def test_renditions_of_one_size_are_told_apart_by_their_urls(offered):
    segments = shown(MEASURED)
    numbered, rates_kbps = offered.numbered(segments, fetches(STATED, segments))
    assert numbered == [replace(s, rung=rung, video=None) for s, rung in zip(segments, PLACES, strict=True)]
    assert rates_kbps == {0: 400, 1: 2000, 2: 4000}
    assert offered.best(0, numbered) == Offer(0, 2, 4000, 1280, 720, 0, "")


def test_a_query_that_the_player_adds_and_another_host_do_not_matter():
    segments = shown(MEASURED)
    requests = fetches(STATED, segments, name="film/{kbps}-{number}.ts?CMCD=bl%3D{number}")
    assert rungs(hls(), segments, [replace(r, url=r.url.replace("example", "cdn")) for r in requests]) == PLACES


def test_urls_may_differ_only_in_their_queries():
    offered = Offered()
    offered.read(f"{SITE}/main.m3u8", multivariant(FILM, "list.m3u8?rate={kbps}"), 0)
    for _, kbps in FILM:
        assert offered.wants(f"{SITE}/list.m3u8?rate={kbps}")
        offered.read(f"{SITE}/list.m3u8?rate={kbps}", playlist(kbps, name="get?r={kbps}&n={number}"), 0)
    segments = shown(MEASURED)
    assert rungs(offered, segments, fetches(STATED, segments, name="get?r={kbps}&n={number}")) == PLACES


def test_a_playlist_may_come_by_a_redirect():
    offered = Offered()
    offered.read(f"{SITE}/main.m3u8", multivariant(FILM), 0)
    for _, kbps in FILM:
        offered.read(f"{SITE}/film/moved.m3u8", playlist(kbps), 0, f"{SITE}/{kbps}.m3u8")
    segments = shown(MEASURED)
    assert rungs(offered, segments, fetches(STATED, segments)) == PLACES


def test_listed_byte_ranges_tell_the_time():
    segments = shown(MEASURED)
    requests = [
        fetch(f"film/{kbps}.ts", 0.5, 0, (number * 10**7, (number + 1) * 10**7 - 1))
        for number, kbps in enumerate(STATED)
    ]
    assert rungs(hls(name="#EXT-X-BYTERANGE:10000000@{byte}\n{kbps}.ts"), segments, requests) == PLACES


def test_in_one_file_for_each_rendition_the_length_of_a_range_tells():
    offered = dash('<BaseURL>{kbps}.mp4</BaseURL><SegmentBase indexRange="800-999"/>')
    requests = [
        fetch(f"film/{stated}.mp4", 0.5, 0, (1000, 1000 + kbps * 250 + 500))
        for stated, kbps in zip(STATED, MEASURED, strict=True)
    ]
    assert rungs(offered, shown(MEASURED), requests) == PLACES


def test_periods_follow_one_another():
    segments = shown(MEASURED)
    requests = [
        fetch(f"film/p{place // 2}/{kbps}-{place % 2}.ts", 0.5, MEASURED[place]) for place, kbps in enumerate(STATED)
    ]
    assert rungs(dash(TEMPLATE, "", periods=3), segments, requests) == PLACES


def test_a_live_playlist_is_followed_as_it_slides():
    offered = hls(numbers=range(500, 503), ending="")
    for first in range(501, 506):
        for kbps in (2000, 4000):
            assert offered.wants(f"{SITE}/film/{kbps}.m3u8")
            offered.read(f"{SITE}/film/{kbps}.m3u8", playlist(kbps, range(first, first + 3), ending=""), 0)
    segments = shown(MEASURED, first=-3)
    assert rungs(offered, segments, fetches(STATED, segments, first=501)) == PLACES


def test_a_live_playlist_is_read_once_if_sizes_tell_the_renditions():
    assert not hls(FILM[:2], ending="").wants(f"{SITE}/film/400.m3u8")


def test_a_live_mpd_that_is_fetched_once_tells_later_segments_too():
    offered = dash(TEMPLATE, 'type="dynamic" availabilityStartTime="2001-09-09T01:45:00Z"')
    segments = shown(MEASURED * 4)
    assert rungs(offered, segments, fetches(STATED * 4, segments, first=47)) == PLACES * 4


def test_of_two_fetches_for_one_time_the_later_counts_if_it_came_before_the_frames():
    segments = shown([1900, 3900])
    again = [fetch("film/4000-0.ts", 1.5, 3800), fetch("film/4000-1.ts", 2.8, 3900)]
    assert rungs(hls(), segments, fetches([2000, 2000], shown([1900, 1800])) + again) == [1, 2]


@pytest.mark.parametrize("status", [0, 404])
def test_a_fetch_that_was_abandoned_or_refused_does_not_count(status):
    segments = shown([1900, 1900])
    requests = [*fetches([2000, 2000], segments), fetch("film/4000-1.ts", 2.9, 3900, status=status)]
    assert rungs(hls(), segments, requests) == [1, 1]


def test_the_rest_of_a_segment_keeps_its_rendition():
    [whole] = shown([1900])
    rest = replace(whole, time_s=5, media_s=1, duration_s=1)
    assert rungs(hls(), [whole, rest], [*fetches([2000], [whole]), fetch("film/4000-0.ts", 3, 3900)]) == [1, 1]


@pytest.mark.parametrize("offered", [hls(), Offered()], ids=["unknown urls", "no manifest"])
def test_a_variable_bit_rate_makes_no_switch(offered):
    chance = random.Random(1)
    segments = shown([chance.uniform(500, 6000) for _ in range(20)])
    assert len(set(rungs(offered, segments, []))) == 1


def test_a_rendition_has_its_number_whichever_others_played():
    alone = shown([1900])
    second = shown([350], SMALL, form=3) + shown([1900], first=1, at_s=3)
    assert rungs(hls(), alone, fetches([2000], alone)) == [1]
    assert rungs(hls(), second, fetches([400, 2000], second)) == [0, 1]


def test_a_manifest_may_state_wrong_sizes():
    segments = shown(MEASURED, (960, 540))
    assert rungs(hls(), segments, fetches(STATED, segments)) == PLACES


def test_without_a_manifest_encodings_are_ranked_by_mean_bit_rate():
    segments = shown([500, 700], form=0) + shown([60], SMALL, first=2, at_s=5, form=1)
    numbered, rates_kbps = Offered().numbered(segments, [])
    assert [segment.rung for segment in numbered] == [1, 1, 0]
    assert rates_kbps == {0: 60, 1: 600}
    assert Offered().best(0, numbered) is None


def test_a_rebuilt_player_goes_on_with_the_main_video():
    first, second = shown([1900]), shown([350, 350], SMALL, at_s=9, form=3, source=1)
    numbered, _ = hls().numbered(first + second, fetches([2000], first) + fetches([400, 400], second))
    assert [(segment.rung, segment.video) for segment in numbered] == [(1, None), (0, None), (0, None)]


@pytest.mark.parametrize("resumes_at", [0, 2])
def test_so_it_does_without_a_manifest(resumes_at):
    segments = shown([500, 500]) + shown([500, 500], first=resumes_at, at_s=9, source=1)
    assert {(segment.rung, segment.video) for segment in Offered().numbered(segments, [])[0]} == {(0, None)}


def test_an_advert_with_its_own_manifest_is_numbered_above_the_main_video():
    offered = hls(folder="film", offered=hls([(LARGE, 3000), ((1920, 1080), 8000)], "advert", numbers=range(3)))
    advert, film = shown([2900] * 3), shown([1900], at_s=7, source=1)
    requests = fetches([3000] * 3, advert, name="advert/{kbps}-{number}.ts") + fetches([2000], film)
    numbered, rates_kbps = offered.numbered(advert + film, requests)
    assert [(segment.rung, segment.video) for segment in numbered] == [(3, 1)] * 3 + [(1, None)]
    assert rates_kbps[3] == 3000
    assert offered.best(0, numbered) == Offer(0, 2, 4000, 1280, 720, 0, "")


def test_an_advert_is_not_taken_for_the_video_that_loads_behind_it():
    advert, film = shown([700, 700], form=9), shown([1900, 1900], at_s=5, source=1)
    numbered, rates_kbps = hls().numbered(advert + film, fetches([2000, 2000], shown([1900, 1900])))
    assert [(segment.rung, segment.video) for segment in numbered] == [(3, 1), (3, 1), (1, None), (1, None)]
    assert rates_kbps[3] == 700


def test_if_nothing_of_the_manifest_played_its_top_is_no_rung_that_did():
    offered = hls(FILM[:1])
    numbered, _ = offered.numbered(shown([700], (640, 360)), [])
    assert offered.best(0, numbered).rung > numbered[0].rung


def test_a_page_that_showed_nothing_was_still_offered_the_top_rendition():
    offered = hls()
    assert offered.numbered([], []) == ([], {})
    assert offered.best(0, []).rung == 2


def test_a_media_playlist_or_a_broken_manifest_offers_nothing_and_is_read_once():
    offered = Offered()
    offered.read(f"{SITE}/list.m3u8", playlist(400), 0)
    offered.read(f"{SITE}/broken.mpd", b"<MPD", 0)
    assert offered.best(0, shown([350])) is None
    assert not offered.wants(f"{SITE}/broken.mpd?token=2")


def test_only_so_many_manifests_are_read():
    offered = Offered()
    for number in range(MOST_MANIFESTS):
        offered.read(f"{SITE}/{number}.m3u8", multivariant(FILM), 0)
    assert not offered.wants(f"{SITE}/another.m3u8")
