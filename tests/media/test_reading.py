"""A file is seen as FFmpeg shows it, by `measure` and by `media.source` alike."""

import random
import re
import shlex
from fractions import Fraction
from itertools import product

import av
import numpy as np
import pytest
from av.video.frame import PictureType

from testbed.assessment.video_file import measure
from testbed.errors import InputError, InputWarning
from testbed.media import source, timing
from testbed.media.reading import VideoFile
from tests.media.films import (
    B_FRAMES,
    LOSSLESS,
    counter,
    ffmpeg,
    luma,
    lumas_by_ffmpeg,
    made,
    number_of,
    numbers,
    recipe_of,
    scene,
    streamed,
    turned,
    with_clean_aperture,
)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return made(tmp_path_factory.mktemp("films") / "plain.mp4", scene(), *LOSSLESS)


def shown(path):
    return [luma(picture.frame) for picture in VideoFile(path).pictures()]


def numbers_by_ffmpeg(path, fps):
    return list(map(number_of, lumas_by_ffmpeg(path, f"setpts=PTS-STARTPTS,fps={fps}", 32, 32)))


@pytest.mark.parametrize("kind", ["mp4", "mkv", "flv", "ts", "avi", "h264", "mxf", "avi.mp4", "ts.mkv"])
def test_with_b_frames_in_any_container_the_pictures_keep_their_times_and_half_the_rate_has_no_judder(tmp_path, kind):
    path = made(tmp_path / f"count.{kind.partition('.')[0]}", counter(30), *B_FRAMES)
    if "." in kind:
        ffmpeg("-i", path, "-c", "copy", "-bsf", "setts=pts=DTS", path := tmp_path / f"copy.{kind}")
    pictures = list(VideoFile(path).pictures())
    assert [picture.time_s for picture in pictures] == pytest.approx(np.arange(30) / 30)
    assert sum(picture.coded.pict_type == PictureType.B for picture in pictures) > 15
    assert numbers(path, 15) == list(range(0, 30, 2))
    found = measure(path, parts=["siti"])
    assert (found.summary["duration_s"], found.summary["fps"], found.warnings) == (1, 30, [])


@pytest.mark.parametrize("own", ["24000/1001", "25", "30000/1001", "50", "60"])
def test_at_any_other_rate_the_pictures_are_those_of_ffmpegs_fps_filter(own):
    spacing = timing.ticks(1, 1 / Fraction(own))
    for rate in map(Fraction, ("7.5", "10", "15", "24", "25", "30000/1001", "30", "60")):
        graph = av.filter.Graph()
        steps = ("color", f"s=2x2:r={own}:d=4"), ("geq", "lum=N:cb=0:cr=0"), ("fps", str(rate)), ("buffersink",)
        graph.link_nodes(*(graph.add(*step) for step in steps)).configure()
        theirs = [int(graph.vpull().to_ndarray()[0, 0]) for _ in range(int(3.9 * rate))]
        ours = timing.at_rate(((n * spacing, (n + 1) * spacing, n) for n in range(999)), rate)
        assert list(ours)[: len(theirs)] == theirs, rate


def test_a_variable_rate_holds_each_picture_until_the_next(tmp_path):
    graph = counter(30, 2) + ",select='lt(n,20)+gt(n,40)*mod(n,3)'"
    path = made(tmp_path / "screen.mp4", graph, "-vsync", "vfr", *LOSSLESS)
    assert numbers(path, 25)[:48] == numbers_by_ffmpeg(path, 25)[:48]


def test_a_phones_unsteady_stamps_neither_judder_nor_hide_its_frame_rate(tmp_path):
    graph = counter(30, 2) + ",settb=1/90000,setpts='N*3000+80*sin(N*N)'"
    path = made(tmp_path / "phone.mp4", graph, "-vsync", "0", "-enc_time_base", "1/90000", *LOSSLESS)
    assert numbers(path, 15)[:30] == list(range(0, 60, 2))
    assert VideoFile(path).spacing_s == pytest.approx(1 / 30)


def test_an_edit_list_hides_the_pictures_before_the_cut_and_their_bits(tmp_path):
    whole = made(tmp_path / "whole.mp4", counter(30), *B_FRAMES)
    ffmpeg("-ss", 0.5, "-i", whole, "-c", "copy", cut := tmp_path / "cut.mp4")
    assert numbers(cut, 30) == list(range(15, 30))
    assert sum(p.bytes for p in VideoFile(cut).pictures()) < 0.5 * sum(p.bytes for p in VideoFile(whole).pictures())


@pytest.mark.parametrize("starts_s", [(2**33 / 90_000 - 1.6,), (0, 0), (0, 500), (500, 0)])
def test_a_transport_stream_plays_on_through_a_wrap_or_a_joint(tmp_path, starts_s):
    count, sound = 60 // len(starts_s), ("-f", "lavfi", "-i", f"sine=d={2 / len(starts_s)}")
    parts = (
        made(tmp_path / "part.ts", counter(30, count / 30, n * count), *sound, *B_FRAMES, "-output_ts_offset", start_s)
        for n, start_s in enumerate(starts_s)
    )
    (path := tmp_path / "joined.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert numbers(path, 30) == list(range(60))
    assert np.abs(heard(path, 2)[0, 48_000:60_000]).reshape(-1, 1000).max(axis=1).min() > 0.02
    assert ("stamps jump" in str(measure(path, parts=["siti"]).warnings)) == (len(starts_s) > 1)


def test_stamps_that_repeat_or_are_missing_shift_no_later_picture():
    clock = timing.Clock(joinable=False)
    assert [clock.time_of(stamp, 10) for stamp in (50, 60, 60, 80, None, 100, 95, 120)] == list(range(0, 80, 10))


def test_a_bare_stream_without_a_frame_rate_takes_its_references_and_says_so(tmp_path, plain):
    path = made(tmp_path / "bare.mjpeg", scene(), "-q", 1)
    found = measure(path, plain, ["psnr"])
    assert found.summary["psnr_y"] > 40
    assert "the video: it does not tell its frame rate, which is taken as 30" in found.warnings


@pytest.mark.parametrize(("degrees", "mirrored"), list(product((0, 90, 180, 270), (False, True))))
def test_all_eight_orientations_are_shown_upright(plain, degrees, mirrored):
    path, wanted = turned(plain, degrees, mirrored), np.rot90(shown(plain)[-1], degrees // 90)
    wanted = np.fliplr(wanted) if mirrored else wanted
    assert np.array_equal(luma(streamed(path, size="{1}x{0}".format(*wanted.shape), fps="30")[-1]), wanted)
    found = measure(path).summary
    assert (found["height"], found["width"]) == wanted.shape


def test_a_phones_clip_meets_its_own_encode(tmp_path, plain):
    ffmpeg("-i", phone := turned(plain, 90), *LOSSLESS, encoded := tmp_path / "encoded.mp4")
    found = measure(encoded, phone, ["psnr", "vmaf"])
    assert (found.summary["psnr_y"], found.summary["vmaf_size"], found.warnings) == (100, "64x96", [])


def test_the_containers_crop_is_cut_off_before_the_picture_is_turned(plain):
    path = with_clean_aperture(turned(plain, 90), 64, 48, right=-8, down=4)
    assert np.array_equal(shown(path)[0], np.rot90(shown(plain)[0][12:60, 8:72]))


def test_the_streams_own_crop_is_cut_off_at_the_left_too(tmp_path, plain):
    ffmpeg(
        "-i",
        plain,
        "-c",
        "copy",
        "-bsf:v",
        "h264_mp4toannexb,h264_metadata=crop_left=8",
        path := tmp_path / "cropped.h264",
    )
    assert np.array_equal(shown(path)[0], shown(plain)[0][:, 8:])


@pytest.mark.parametrize(("degrees", "box"), [(0, (32, 96)), (90, (96, 32))])
def test_pixels_that_are_not_square_keep_the_pictures_shape(tmp_path, degrees, box):
    path = turned(made(tmp_path / "wide.mp4", "color=white:s=48x32:d=0.1,setsar=2", *LOSSLESS), degrees)
    lit = luma(streamed(path, size="96x96")[0]) > 200
    assert (lit.any(axis=1).sum(), lit.any(axis=0).sum()) == box


def test_size_shape_range_and_depth_may_change_in_mid_stream(tmp_path):
    forms = ["scale=64:64", "scale=32:64,setsar=1", "format=yuv420p10le", "scale=48:32:out_range=pc,format=yuvj444p"]
    parts = (
        made(tmp_path / "p.h264", f"{counter(10, 0.5, 5 * n)},format=yuv420p,{form}", *LOSSLESS)
        for n, form in enumerate(forms)
    )
    (path := tmp_path / "changing.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert numbers(path, 10) == list(range(20))
    assert [luma(frame)[16, 0] == 16 for frame in streamed(path, fps="10")[::5]] == [False, True, False, False]
    found = measure(path, made(tmp_path / "steady.mp4", counter(10, 2), *LOSSLESS)).summary
    assert found["pictures"] == 20 and found["psnr_y"] > 50 and found["ti"] < 1


@pytest.mark.parametrize(("fps", "step"), [(25, 2), (50, 1)])
def test_interlaced_video_gives_a_picture_for_each_field_where_the_rate_has_room(tmp_path, fps, step):
    graph = counter(50) + ",geq=lum='p(X,Y)':cb=128:cr=128,interlace=lowpass=off"
    path = made(tmp_path / "tv.ts", graph, "-flags", "+ilme+ildct", "-top", 1, "-c:v", "libx264", "-qp", 1)
    assert numbers(path, fps) == pytest.approx(list(range(0, 50, step)), abs=0.5)
    assert measure(path, parts=["siti"]).summary["fps"] == 25


@pytest.mark.parametrize(("kind", "words"), [("mp4", ["-disposition:v:0", "attached_pic"]), ("mov", []), ("mkv", [])])
def test_cover_art_or_a_thumbnail_is_not_taken_for_the_film(tmp_path, plain, kind, words):
    inputs = "-i", plain, "-map", 0, "-map", 1, "-c:v:0", "mjpeg", "-c:v:1", "copy"
    path = made(tmp_path / f"drone.{kind}", "color=s=320x240:r=25:d=0.04", *inputs, *words)
    assert np.array_equal(shown(path), shown(plain))


def heard(path, length_s):
    blocks, found = source.sound(recipe_of(path)), np.zeros((2, 0))
    while found.shape[1] < length_s * 32_000:
        found = np.hstack([found, next(blocks)])
    return found


@pytest.mark.parametrize(("kind", "codec", "channels"), [("mkv", "pcm_s24le", 8), ("ts", "ac3", 6), ("mp4", "aac", 1)])
def test_sound_in_any_layout_that_starts_before_the_pictures_stays_in_step(tmp_path, kind, codec, channels):
    beep = "-f", "lavfi", "-i", "aevalsrc='gte(t,1.5)*sin(t*3000)/2':d=2:s=48000", "-c:a", codec, "-ac", channels
    path = made(tmp_path / f"late.{kind}", counter(10), *beep, "-vf", "setpts=PTS+1/TB", "-vsync", "0", *LOSSLESS)
    assert np.argmax(np.abs(heard(path, 1)[0]) > 0.05) / 32_000 == pytest.approx(0.5, abs=0.02)


def test_raw_yuv_is_refused_with_a_command_that_makes_it_readable(tmp_path, plain):
    ffmpeg("-i", plain, "-f", "rawvideo", path := tmp_path / "my clip_96x64.yuv")
    for read in (lambda: measure(plain, path), lambda: streamed(path)):
        with pytest.raises(InputError, match="does not tell its size") as refusal:
            read()
    ffmpeg(*shlex.split(refusal.value.mend.split("ffmpeg ")[1].replace("RATE", "30")))
    assert measure(plain, path.with_suffix(".y4m"), ["psnr"]).summary["psnr_y"] == 100


def test_a_file_that_breaks_off_gives_all_that_it_has(tmp_path):
    path = made(tmp_path / "count.mp4", counter(30), *B_FRAMES, "-movflags", "+faststart")
    path.write_bytes(path.read_bytes()[:-150])
    theirs = list(map(number_of, lumas_by_ffmpeg(path, "null", 32, 32)))
    assert list(map(number_of, shown(path))) == theirs and 10 < len(theirs) < 30


def test_what_is_guessed_of_a_source_is_told(tmp_path):
    with pytest.warns(InputWarning, match="hd.mp4: it does not tell its colour matrix.*BT.709"):
        recipe_of(made(tmp_path / "hd.mp4", "color=s=1280x720:d=0.04", *LOSSLESS))


@pytest.mark.peers
@pytest.mark.parametrize("seed", range(16))
def test_we_see_what_ffmpeg_sees_across_container_rotation_range_depth_and_frame_rate(tmp_path, seed):
    dice = random.Random(seed)
    kind = ["mov", "mkv", "ts", "avi", "mov", "flv", "mov", "h264", "mp4", "nut"][seed % 10]
    rate, fps = dice.choice(["24000/1001", "25", "30000/1001", "30", "50", "60"]), dice.choice([10, 15, 24, 25, 30, 60])
    pixels = dice.choice(["yuv420p", "yuvj420p", "yuv422p", "yuvj444p", "yuv420p10le", "yuv444p10le"])
    path = made(tmp_path / f"source.{kind}", scene(rate, 0.7), "-pix_fmt", pixels, *B_FRAMES)
    degrees = dice.choice([0, 90, 180, 270]) * (kind == "mov")
    path = turned(path, degrees, dice.random() < 0.5) if kind == "mov" else path
    width, height = (64, 96) if degrees % 180 else (96, 64)

    # Without stamps on the beat, ffmpeg itself judders on the milliseconds of Matroska and FLV.
    on_beat = f"settb=1/({rate}),setpts=N"
    theirs = lumas_by_ffmpeg(path, f"{on_beat},fps={fps}", width, height)
    ours = np.array([luma(frame) for frame in streamed(path, size=f"{width}x{height}", fps=str(fps))])
    count = min(len(ours), len(theirs))
    assert abs(len(ours) - len(theirs)) <= 1 + fps / Fraction(rate) and np.abs(ours[:count] - theirs[:count]).max() <= 1

    coded, own = tmp_path / "coded.mkv", pixels.replace("j", "")
    ffmpeg("-i", path, "-vf", on_beat, "-r", rate, "-pix_fmt", own, "-preset", "veryfast", "-crf", 25, coded)
    graph = f"[0]{on_beat}[a];[1]format={own},{on_beat},split[b][c];[a][b]psnr[d];[d][c]ssim"
    said, found = (
        ffmpeg("-i", coded, "-i", path, "-lavfi", graph, "-f", "null", "-").stderr,
        measure(coded, path, ["psnr", "ssim"]),
    )
    assert found.summary["psnr_y"] == pytest.approx(float(re.search(rb"PSNR y:(\S+)", said)[1]), abs=0.02)
    assert found.summary["ssim"] == pytest.approx(float(re.search(rb"All:(\S+)", said)[1]), abs=0.001)
    assert not found.warnings
