"""Range, matrix, depth and transfer: in what is read, compared and encoded."""

import re

import av
import pytest

from testbed.assessment.video_file import measure
from testbed.errors import InputWarning
from testbed.media import cache
from testbed.media.clip import VIDEO_FILE, Clip
from testbed.media.decoding import open_decoder
from testbed.media.transcoding import Transcoder
from testbed.protocols import nal
from testbed.study.loading import load_study
from testbed.study.stimuli import make_stimuli
from tests.media.films import LOSSLESS, ffmpeg, made, recipe_of, rgb_of, scene, streamed
from tests.support import command, write_scenario

GREEN, PATCH = [32, 192, 64], "color=0x20C040:s=66x50:d=0.1,format=rgb24"
BT709 = "-colorspace", "bt709", "-color_primaries", "bt709", "-color_trc", "bt709"
FORMS = {
    "bt709.mp4": ("scale=out_color_matrix=bt709,format=yuv420p", *BT709),
    "bt601.mp4": ("format=yuv420p", "-colorspace", "bt470bg"),
    "untagged.mp4": ("format=yuv420p",),
    "bt2020.mkv": ("scale=out_color_matrix=bt2020,format=yuv422p12le", "-colorspace", "bt2020nc", "-c", "ffv1"),
    "full.webm": ("scale=out_color_matrix=bt709:out_range=pc,format=yuv420p", *BT709, "-color_range", "pc"),
    "jpeg.avi": ("format=yuvj422p", "-c", "mjpeg"),
    "alpha.mov": ("format=argb,scale=65:49", "-c", "qtrle"),
    "palette.gif": ("split[a][b];[a]palettegen[p];[b][p]paletteuse",),
    "packed.avi": ("format=uyvy422", "-c", "rawvideo"),
    "reserved.mp4": ("format=yuv420p", "-bsf", "h264_metadata=colour_primaries=3:transfer_characteristics=0"),
}


def first_picture(path):
    with av.open(path) as file:
        return next(file.decode(video=0))


def tags(frame):
    return frame.colorspace, frame.color_primaries, frame.color_trc, frame.color_range


@pytest.mark.parametrize("name", FORMS)
def test_a_source_keeps_its_colour_and_the_clip_is_tagged_with_it(tmp_path, name):
    path = made(tmp_path / name, f"{PATCH},{FORMS[name][0]}", *FORMS[name][1:])
    frame = first_picture(cache.prepare(recipe_of(path, size="64x48")) / VIDEO_FILE)
    assert rgb_of(frame) == pytest.approx(GREEN, abs=3) and 2 not in tags(frame) and frame.color_range == 1


@pytest.mark.parametrize(("size", "codec", "matrix"), [("64x48", "h265", 6), ("1280x32", "h264", 1)])
def test_the_pattern_is_tagged_as_players_take_its_size_and_a_transcoder_keeps_the_tags(size, codec, matrix):
    clip = Clip(cache.prepare(recipe_of("pattern", 0.2, size=size, codec=codec, keyframe_interval="200ms")))
    decoder, units = open_decoder(codec), Transcoder(clip, ahead=False).request(0, 100_000, True)()
    [again] = [*decoder.decode(av.Packet(nal.annex_b(units))), *decoder.decode(None)]
    assert tags(first_picture(clip.path)) == tags(again) == (matrix, 1, 1, 1)


@pytest.mark.parametrize("name", ["bt709.mp4", "bt601.mp4"])
def test_replays_and_stimuli_keep_the_sources_colour_and_are_tagged_with_it(tmp_path, name):
    made(tmp_path / name, f"{PATCH.replace('0.1', '1')},{FORMS[name][0]}", *FORMS[name][1:])
    text = f"media: {{source: {name}, size: 64x48, fps: 5}}\nduration: 1s\nclients: [{{buffer: 200ms}}]"
    command("run", write_scenario(tmp_path, text), "--engine", "virtual", "--no-report", "--out", tmp_path / "o")
    run = tmp_path / "o/runs/run_r1"
    command("replay", run, "--out", tmp_path / "o/one.mp4")
    command("replay", run, run, "--out", both := tmp_path / "both.mp4")
    text = f"sources: {name}\nmedia: {{size: 64x48, fps: 5}}\nconditions: [{{name: a, bitrate: 50kbit}}, {{name: b}}]"
    make_stimuli(load_study(write_scenario(tmp_path, f"{text}\noverview: []\ntraining: []")), tmp_path, 1, print)
    frames = list(map(first_picture, [tmp_path / "o/one.mp4", *tmp_path.glob("stimuli/*.mp4")]))
    assert list(map(rgb_of, frames)) == [pytest.approx(GREEN, abs=3)] * 3
    with av.open(both) as file:
        *_, last = file.decode(video=0)
    assert last.to_ndarray(format="rgb24")[140, 160].tolist() == pytest.approx(GREEN, abs=4)
    assert all(2 not in tags(frame) for frame in (*frames, last))


def hdr(path, graph, transfer):
    """SDR's white becomes 203 cd/m², as ITU-R BT.2408 has it."""
    steps = f"{graph},zscale=tin=709:pin=709:t={transfer}:m=2020_ncl:p=2020:npl=203:r=tv,format=yuv420p10le"
    return made(path, steps, "-color_primaries", "bt2020", "-color_trc", transfer, "-colorspace", "bt2020nc", *LOSSLESS)


@pytest.mark.parametrize(("transfer", "name"), [("smpte2084", "PQ"), ("arib-std-b67", "HLG")])
def test_hdr_is_tone_mapped_with_a_warning(tmp_path, transfer, name):
    path = hdr(tmp_path / "hdr.mp4", PATCH, transfer)
    with pytest.warns(InputWarning, match=rf"HDR \({name}\), and is tone-mapped"):
        frame = streamed(path)[0]
    assert rgb_of(frame) == pytest.approx(GREEN, abs=5) and tags(frame) == (1, 1, 1, 1)


def test_hdr_is_compared_as_it_is_with_hdr_and_tone_mapped_for_sdr(tmp_path):
    path, (steps, *words) = hdr(tmp_path / "hdr.mp4", PATCH, "smpte2084"), FORMS["bt709.mp4"]
    same, other = (
        measure(video, path, ["psnr"]) for video in (path, made(tmp_path / "sdr.mp4", f"{PATCH},{steps}", *words))
    )
    assert same.summary["psnr_y"] == 100 and "by its coded values" in same.warnings[0]
    assert other.summary["psnr_y"] > 42 and "tone-mapped" in other.warnings[0]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return made(tmp_path_factory.mktemp("films") / "plain.mp4", scene(), *LOSSLESS)


def copy(path, name, *words):
    ffmpeg("-i", path, *words, target := path.with_name(name))
    return target


def ffmpegs_psnr(video, reference, pixels):
    graph = f"[0]format={pixels},settb=1/30,setpts=N[a];[1]format={pixels},settb=1/30,setpts=N[b];[a][b]psnr"
    said = ffmpeg("-i", video, "-i", reference, "-lavfi", graph, "-f", "null", "-").stderr
    return float(re.search(rb"PSNR y:(\S+)", said)[1])


@pytest.mark.parametrize(
    "steps",
    [
        "scale=out_range=pc,format=yuvj420p",
        "scale=out_range=pc",
        "format=yuv420p10le",
        "format=yuv444p12le",
        "format=gray",
    ],
)
def test_a_lossless_copy_in_another_range_or_depth_is_identical_and_has_the_same_si(plain, steps):
    codec = LOSSLESS if "yuvj" in steps else ("-c", "ffv1", *["-color_range", "pc"] * ("pc" in steps))
    other = copy(plain, "copy.mkv", "-vf", steps, *codec)
    ours, theirs = (measure(*pair, ["psnr", "siti"]).summary for pair in ((plain, other), (other, plain)))
    assert ours["psnr_y"] == theirs["psnr_y"] == 100
    assert (theirs["si"], theirs["ti"]) == pytest.approx((ours["si"], ours["ti"]), rel=0.005)


def test_rgb_is_compared_as_ffmpeg_converts_it_whichever_is_the_reference(plain):
    rgb = copy(plain, "rgb.mkv", "-c:v", "libx264rgb", "-qp", 0)
    wanted = ffmpegs_psnr(rgb, plain, "yuv420p")
    assert [measure(*pair, ["psnr"]).summary["psnr_y"] for pair in ((rgb, plain), (plain, rgb))] == pytest.approx(
        [wanted] * 2, abs=0.02
    )


def test_ten_bits_are_compared_in_ten_bits(tmp_path):
    deep = made(tmp_path / "deep.mkv", scene(size="192x128") + ",format=yuv420p10le,scale=96:64", "-c", "ffv1")
    coded = copy(deep, "coded.mp4", "-qp", 14)
    wanted = ffmpegs_psnr(coded, deep, "yuv420p10le")
    assert measure(coded, deep, ["psnr"]).summary["psnr_y"] == pytest.approx(wanted, abs=0.01) and wanted > 60


def test_two_matrices_are_brought_to_one_and_a_lost_tag_changes_nothing(tmp_path):
    paths = [
        made(tmp_path / name, f"{PATCH},{FORMS[name][0]}", *FORMS[name][1:]) for name in ("bt709.mp4", "bt601.mp4")
    ]
    found = measure(*paths, ["psnr"])
    assert found.summary["psnr_y"] > 42 and "different colour matrices" in found.warnings[0]
    bare = copy(paths[0], "bare.y4m")
    assert (
        measure(bare, paths[0], ["psnr"]).summary["psnr_y"]
        == measure(paths[0], bare, ["psnr"]).summary["psnr_y"]
        == 100
    )
