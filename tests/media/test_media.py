import os
import subprocess
import sys
from itertools import pairwise

import av
import numpy as np
import pytest

from testbed.engines.diagnosis import diagnose
from testbed.errors import InputError
from testbed.media import cache
from testbed.media.clip import VIDEO_FILE, Clip
from testbed.media.probing import probe
from testbed.scenario.media import Media
from tests.support import need


def prepare(duration_s=2, **media):
    return cache.prepare(cache.recipe_for(Media.model_validate(media), duration_s))


def pictures(folder):
    with av.open(folder / VIDEO_FILE) as container:
        return [(f.key_frame, f.to_ndarray(format="gray").astype(int)) for f in container.decode(video=0)]


def sound(folder):
    with av.open(folder / VIDEO_FILE) as container:
        stream = container.streams.audio[0]
        assert (stream.codec_context.sample_rate, stream.codec_context.layout.name) == (32_000, "stereo")
        return np.concatenate([frame.to_ndarray() for frame in container.decode(stream)], axis=1)


def ffmpeg(path, *words):
    need("ffmpeg")
    subprocess.run(["ffmpeg", "-v", "error", "-y", *words, path], check=True)
    return str(path)


@pytest.mark.parametrize(("size", "kbps"), [("352x288", 588), ("128x96", 300), ("640x360", 2500)])
def test_the_pattern_fills_its_bit_rate(size, kbps):
    clip = Clip(prepare(6, size=size, bitrate=f"{kbps}kbit"))
    assert sum(length for _, length in clip.index.video) / 125 / clip.length_s == pytest.approx(kbps, rel=0.07)
    assert sum(length for _, length in clip.index.audio) / 125 / clip.length_s == pytest.approx(64, rel=0.07)


def test_the_pattern_has_motion_a_cut_sound_and_regular_key_pictures():
    folder = prepare(6, size="352x288", bitrate="588kbit")
    frames = pictures(folder)
    changes = [np.abs(b - a).mean() for (_, a), (_, b) in pairwise(frames)]
    assert [n for n, (key, _) in enumerate(frames) if key] == list(range(0, 90, 15))
    assert min(changes) > 2 and max(changes) > 2 * np.median(changes)
    assert sound(folder).std() > 0.01


def test_processes_that_want_one_clip_at_once_encode_it_once(tmp_path):
    code = (
        "from testbed.media import cache, encoding; from testbed.scenario.media import Media;"
        "encode = encoding.encode; encoding.encode = lambda *given: (print('encoded'), encode(*given));"
        "print(cache.is_cached(r := cache.recipe_for(Media(), 3)) or cache.prepare(r) and cache.is_cached(r))"
    )
    environment = {**os.environ, "TESTBED_CACHE": str(tmp_path)}
    started = [
        subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True)
        for _ in range(3)
    ]
    assert sorted(word for process in started for word in process.communicate()[0].split()) == ["True"] * 3 + [
        "encoded"
    ]


def test_a_damaged_clip_is_made_again_with_the_same_bytes():
    path = prepare(1, size="64x48") / VIDEO_FILE
    good = path.read_bytes()
    path.write_bytes(good[:-100])
    assert (prepare(1, size="64x48") / VIDEO_FILE).read_bytes() == good


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("odd size.mkv", ["-f", "lavfi", "-i", "sine=r=8000", "-vf", "scale=161:91", "-c:v", "ffv1", "-t", "1"]),
        (
            "surround.mp4",
            ["-f", "lavfi", "-i", "sine=r=48000", "-ac", "6", "-r", "59.94", "-pix_fmt", "yuv444p10le", "-t", "1"],
        ),
        ("interlaced.ts", ["-f", "lavfi", "-i", "sine=d=0.4", "-flags", "+ilme+ildct", "-top", "1", "-t", "1"]),
        ("é: raw.h264", ["-t", "1"]),
        ("slow.webm", ["-r", "2", "-t", "1"]),
    ],
)
def test_any_video_becomes_the_size_rate_and_channels_asked(tmp_path, name, words):
    folder = prepare(source=ffmpeg(tmp_path / name, "-f", "lavfi", "-i", "testsrc=s=160x90", *words), size="96x96")
    frames = pictures(folder)
    assert len(frames) == pytest.approx(15, abs=1)
    assert frames[0][1][:15].max() < 25 < frames[0][1][30:60].mean()
    if "lavfi" in words:
        assert sound(folder).shape[1] >= 31_000 and sound(folder)[:, 2000:10_000].std() > 0.01
    else:
        assert not Clip(folder).index.audio


def test_a_tag_that_is_not_utf_8_does_no_harm(tmp_path):
    tags = "-metadata", b"title=caf\xe9", "-metadata:s:v", b"title=\xff\xfe"
    path = ffmpeg(tmp_path / "tagged.mkv", "-f", "lavfi", "-i", "testsrc=s=64x48:r=15:d=1", *tags)
    assert b"caf\xe9" in (data := (tmp_path / "tagged.mkv").read_bytes())
    assert len(pictures(prepare(source=path, size="64x48"))) == 15
    assert probe(data, 1.0).form == (64, 48, 15, "h264")


def test_doctor_finds_a_pyav_that_cannot_open_a_video(monkeypatch):
    def refuse(source):
        raise TypeError("open() got an unexpected keyword argument")

    assert next(finding for finding in diagnose() if finding.subject == "codecs").works
    monkeypatch.setattr("testbed.media.reading.open_input", refuse)
    found = next(finding for finding in diagnose() if finding.subject == "codecs")
    assert not found.works and "unexpected keyword" in found.detail


def test_a_phones_rotation_is_applied_as_ffmpeg_applies_it(tmp_path):
    flat = ffmpeg(tmp_path / "flat.mp4", "-f", "lavfi", "-i", "testsrc=s=160x96:r=15:d=1", "-pix_fmt", "yuv420p")
    with av.open(flat) as source, av.open(turned := str(tmp_path / "turned.mp4"), "w") as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        stream.set_display_rotation(90)
        for packet in source.demux():
            packet.stream = stream
            if packet.dts is not None:
                target.mux(packet)
    upright = ffmpeg(tmp_path / "upright.mp4", "-i", turned)
    ours, theirs = (pictures(prepare(source=path, size="96x160"))[3][1] for path in (turned, upright))
    assert np.abs(ours - theirs).mean() < 3


def test_sound_that_starts_late_stays_late(tmp_path):
    inputs = "-f", "lavfi", "-i", "testsrc=s=64x48:d=2", "-itsoffset", "1", "-f", "lavfi", "-i", "sine=d=1"
    samples = sound(prepare(source=ffmpeg(tmp_path / "late.mkv", *inputs, "-c:a", "flac"), size="64x48"))
    assert np.argmax(np.abs(samples[0]) > 0.02) / 32_000 == pytest.approx(1, abs=0.05)


def test_big_buck_bunny(data):
    clip = Clip(prepare(80, source=str(data / "video/bbb_skvideo.mp4")))
    assert clip.length_s == pytest.approx(5.3, abs=0.1) and len(clip.index.audio) * 0.032 == pytest.approx(5.3, abs=0.1)


@pytest.mark.parametrize("content", [b"", b"not a video" * 100])
def test_what_is_not_a_video_is_refused_by_name(tmp_path, content):
    (path := tmp_path / "a.mp4").write_bytes(content)
    with pytest.raises(InputError, match=r"a\.mp4: cannot open"):
        prepare(source=str(path))
