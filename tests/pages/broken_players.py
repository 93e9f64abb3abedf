"""Pages on which real players fail in ways that their issue trackers report, and a few that must not seem broken.

`make_site` writes them with their media: 12 s of 160x90 at 10 frames a second, in segments of 1 s. Most faults are at
second 2 of the media.
"""

import shutil
from pathlib import Path

from testbed.engines.live.browser.library import Library
from testbed.engines.live.players import dashjs, hlsjs, shaka
from tests.streaming.packages import ffmpeg

_VIDEO_JS_SHA256 = "22394426b1c285f77afd575cd9cd63ae84f033ef08d39b315c2a5c6726d3f8b7"
VIDEO_JS = Library("videojs", "video.js", "video.js", "8.24.1", "dist/video.min.js", _VIDEO_JS_SHA256)
_LIBRARIES = {"hls": hlsjs, "dash": dashjs, "shaka": shaka}
_VIDEO = '<video id="v" width="320" height="180" autoplay></video>'
_SOURCES = "-f lavfi -i testsrc2=s=160x90:r=10:d=12 -f lavfi -i sine=d=12"
_CODECS = "-c:v libx264 -preset ultrafast -pix_fmt yuv420p -g 10 -b:v 100k -c:a aac -b:a 32k"
_HLS = "-f hls -hls_time 1 -hls_playlist_type vod"


def _page(library, script):
    tag = f'<script src="{library}.js"></script>' if library else ""
    return f"{_VIDEO}{tag}<script>{script}</script>"


def _hls(folder, then=""):
    return _page("hls", f'const p = new Hls(); p.loadSource("{folder}/a.m3u8"); p.attachMedia(v); {then}')


def _dash(folder):
    return _page("dash", f'dashjs.MediaPlayer().create().initialize(v, "{folder}/a.mpd", true)')


def _shaka(folder, then=""):
    return _page("shaka", f'const p = new shaka.Player(); p.attach(v).then(() => p.load("{folder}/a.mpd")); {then}')


def _video_js(folder, then=""):
    sources = f'[{{src: "{folder}/a.m3u8", type: "application/x-mpegURL"}}]'
    return _page("videojs", f'v.className = "video-js"; const p = videojs(v, {{sources: {sources}}}); {then}')


def _after(seconds, script):
    return f'v.addEventListener("playing", () => setTimeout(() => {{ {script} }}, {seconds * 1000}), {{once: true}});'


def _plain(then=""):
    return _page("", f'v.src = "film.mp4"; {then}')


PAGES = {
    "hlsjs-healthy": _hls("hls"),
    "hlsjs-error-page-for-a-segment": _hls("hls-html"),
    "hlsjs-wrong-key": _hls("hls-key"),
    "hlsjs-audio-goes-on": _hls("hls-audio"),
    "hlsjs-video-codec-unsupported": _hls("hls-mpeg2"),
    "hlsjs-recovers-for-ever": _hls("hls-corrupt", "v.onerror = () => { p.recoverMediaError(); v.play(); };"),
    "hlsjs-rebuilt": _hls(
        "hls",
        _after(
            2,
            "const startPosition = v.currentTime; p.destroy(); setTimeout(() => {"
            'const q = new Hls({startPosition}); q.loadSource("hls/a.m3u8"); q.attachMedia(v); }, 4000);',
        ),
    ),
    "dashjs-healthy": _dash("dash"),
    "dashjs-segments-missing": _dash("dash-missing"),
    "dashjs-audio-missing": _dash("dash-mute"),
    "shaka-healthy": _shaka("dash"),
    "shaka-corrupt-segment": _shaka("dash-corrupt"),
    "shaka-rate-left-at-0": _shaka("dash", _after(2, "v.playbackRate = 0")),
    "videojs-healthy": _video_js("hls"),
    "videojs-segments-missing": _video_js("hls-missing"),
    "videojs-disposed": _video_js(
        "hls",
        'p.one("playing", () => setTimeout(() => { p.dispose(); document.body.append("Something went wrong") }, 2000))',
    ),
    "plain-decode-error": _page("", 'v.src = "corrupt.mp4"'),
    "plain-hidden": _plain(_after(2, 'v.style.opacity = "0"')),
    "plain-slow-motion": _plain(_after(2, "v.playbackRate = 0.25")),
    "plain-reloaded": _plain(
        f"if (!sessionStorage.again) {_after(2, 'sessionStorage.again = 1; location.reload()')}"
        "else { v.autoplay = false; setTimeout(() => v.play(), 2000); }"
    ),
    "plain-hung": _plain(_after(2, "for (;;);")),
    "stream-ended-early": _page(
        "",
        """const source = new MediaSource();
        v.src = URL.createObjectURL(source);
        source.onsourceopen = async () => {
          source.duration = 12;
          const buffer = source.addSourceBuffer('video/mp4; codecs="avc1.42c01e"');
          for (const name of ["init-stream0", "chunk-stream0-00001", "chunk-stream0-00002"]) {
            buffer.appendBuffer(await (await fetch(`dash/${name}.m4s`)).arrayBuffer());
            await new Promise((done) => (buffer.onupdateend = done));
          }
          source.endOfStream();
        };""",
    ),
}


def make_site(site: Path):
    for name, module in _LIBRARIES.items():
        shutil.copy(module.find.__self__.script(), site / f"{name}.js")
    shutil.copy(VIDEO_JS.script(), site / "videojs.js")
    for name, page in PAGES.items():
        (site / f"{name}.html").write_text(f"<!doctype html>{page}")
    ffmpeg(site, f"{_SOURCES} {_CODECS} -movflags faststart film.mp4")
    ffmpeg(site, "-i film.mp4 -c copy -bsf:v noise=amount=2*between(n\\,20\\,40) -movflags faststart corrupt.mp4")
    _make_hls(site)
    _make_dash(site)


def _make_hls(site):
    for name in ("hls", "hls-key", "hls-mpeg2", "hls-corrupt", "audio"):
        (site / name).mkdir()
    ffmpeg(site, f"-i film.mp4 -c copy {_HLS} hls/a.m3u8")
    ffmpeg(site, f"-i film.mp4 -c:v mpeg2video -r 25 -c:a copy {_HLS} hls-mpeg2/a.m3u8")
    ffmpeg(site, f"-v fatal -i corrupt.mp4 -c copy {_HLS} -hls_segment_type fmp4 hls-corrupt/a.m3u8")
    ffmpeg(site, f"-i film.mp4 -vn -c copy {_HLS} audio/a.m3u8")
    ffmpeg(site / "hls-key", f"-i ../film.mp4 -c copy {_HLS} -hls_enc 1 -hls_enc_key 0123456789abcdef a.m3u8")
    (site / "hls-key/a.m3u8.key").write_bytes(bytes(16))
    for name in ("hls-html", "hls-audio", "hls-missing"):
        shutil.copytree(site / "hls", site / name)
    for number in range(2, 12):
        (site / f"hls-html/a{number}.ts").write_text("<html><body>Access denied</body></html>" * 20)
        shutil.copy(site / f"audio/a{number}.ts", site / "hls-audio")
        (site / f"hls-missing/a{number}.ts").unlink()


def _make_dash(site):
    for name, source in (("dash", "film"), ("dash-corrupt", "corrupt")):
        (site / name).mkdir()
        ffmpeg(site, f"-v fatal -i {source}.mp4 -c copy -f dash -seg_duration 1 {name}/a.mpd")
    for name, stream in (("dash-missing", 0), ("dash-mute", 1)):
        shutil.copytree(site / "dash", site / name)
        for path in sorted((site / name).glob(f"chunk-stream{stream}-*"))[2:]:
            path.unlink()
