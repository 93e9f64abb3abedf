"""The keys of a call, and its camera."""

import json
import wave

import av
import pytest

from testbed.errors import InputError, InputWarning
from testbed.media import camera
from testbed.scenario.loading import load_scenario
from tests.streaming.packages import ffmpeg
from tests.support import command, write_scenario

CALL = "server: {protocol: webrtc}\n"


@pytest.fixture
def load(tmp_path):
    (tmp_path / "a.html").touch()
    (tmp_path / "mine.py").write_text("def join(page):\n    pass\n")
    return lambda text, duration="2s": load_scenario(write_scenario(tmp_path, f"duration: {duration}\n{text}")).settings


def test_the_protocol_or_the_player_or_a_page_at_the_servers_end_makes_a_call(load):
    for text in (CALL, "clients: [{player: webrtc}]", "server: {page: a.html}\nclients: [{page: a.html}]"):
        assert load(text).server.protocol == "webrtc"
    for codec in ("vp8", "vp9", "h264", "av1"):
        assert load(f"{CALL}media: {{codec: {codec}}}").clients[0].player == "webrtc"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("media: {codec: vp8}", "over rtsp there is no vp8"),
        (CALL + "media: {codec: h265}", "over webrtc there is no h265"),
        ("server: {protocol: webrtc, url: 'rtsp://$server/a', command: [x], port: 1}", "a WHEP address begins with"),
        ("server: {protocol: webrtc, command: [x], port: 1}", "the address of your server's stream is not known"),
        ("server: {protocol: dash, page: a.html}", "a page at the server's end makes a call"),
        ("server: {protocol: webrtc, script: 'mine.py:join'}", "this works the server's page"),
        ("server: {protocol: webrtc, adaptation: thin}", "in a call the browser adapts by its own rules"),
        (CALL + "clients: [{command: [x, $url], watch: screen}]", "a call's pictures carry no stamp"),
        (CALL + "models: [vmaf]", "its pictures cannot be rebuilt"),
    ],
)
def test_what_a_call_cannot_have_is_refused(load, text, said):
    with pytest.raises(InputError, match=said):
        load(text)


def test_the_virtual_engine_refuses_a_call(tmp_path):
    path = write_scenario(tmp_path, f"duration: 2s\n{CALL}")
    done = command("run", path, "--engine", "virtual", "--out", tmp_path / "o", status=2)
    assert "the protocol webrtc needs real sockets" in done.stderr


@pytest.mark.parametrize("matrix", ["bt709", "smpte170m"])
def test_a_camera_has_the_sources_colours_as_a_browser_reads_them_and_sound_of_its_length(load, tmp_path, matrix):
    colour = f"color=0xC83214:s=1280x720:r=10:d=1,format=rgb24,scale=out_color_matrix={matrix},format=yuv420p"
    ffmpeg(tmp_path, "-f", "lavfi", "-i", colour, "-colorspace", matrix, "red.mp4")
    media = {"source": "red.mp4", "size": "160x90"}
    files = camera.prepare(camera.recipe_of(load(f"{CALL}media: {json.dumps(media)}")))
    with av.open(files.video) as video, wave.open(str(files.sound)) as sound:
        pictures = [picture.to_ndarray(format="rgb24", src_colorspace="ITU601") for picture in video.decode(video=0)]
        assert sound.getnframes() / sound.getframerate() == len(pictures) / 15 >= 1
    assert pictures[0].shape == (90, 160, 3) and list(pictures[0][45, 80]) == pytest.approx([200, 50, 20], abs=7)


def test_one_camera_serves_every_codec_and_cap_and_a_long_one_loops(load):
    one, other = (load(f"{CALL}media: {{codec: {media}}}") for media in ("vp8, bitrate: 1Mbit", "av1, bitrate: 2Mbit"))
    assert camera.recipe_of(one) == camera.recipe_of(other)
    with pytest.warns(InputWarning, match="loops after 21 s"):
        camera.recipe_of(load(f"{CALL}media: {{size: 1920x1080, fps: 30}}", "5min"))
