"""What is redacted in a text, and what must stay readable. Every secret here is made up."""

from io import BytesIO, StringIO

import pytest

from testbed.redaction import Redactor, last_lines, logs, printable, redact
from testbed.scenario.secrets import redactor_for

CMCD = "CMCD=bl%3D21300%2Cbr%3D3200%2Cnor%3D%22..%2Fseg_00035.m4v%22%2Csid%3D%226e2fb550-c457-11e9-bb97-0800200c9a66%22"
JWT = "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJtYWRlLXVwIn0.c2lnbmF0dXJl"


@pytest.mark.parametrize(
    "name",
    ["X-Amz-Signature", "X-Amz-Security-Token", "X-Goog-Signature", "accessToken", "jwt", "hdnts", "__token__", "zq"],
)
@pytest.mark.parametrize("value", ["sesame", "1234", "exp=1~acl=/*~hmac=0a1b", "a%2Fb%3D%3D", "it's;a,b"])
def test_a_query_value_is_redacted_whatever_its_name(name, value):
    text = f"GET https://cdn/v/a.m3u8?{name}={value}&{CMCD} failed"
    assert redact(text) == f"GET https://cdn/v/a.m3u8?{name}=REDACTED&{CMCD} failed"


@pytest.mark.parametrize(
    ("text", "redacted"),
    [
        ("see rtsp://a:p@ss@host/x@y now", "see rtsp://a:REDACTED@host/x@y now"),
        ("mysql://a:p/ss@host/db", "mysql://a:REDACTED@host/db"),
        ("mysql://a@host:3306/db?password=p@ss&x=1", "mysql://a@host:3306/db?password=REDACTED&x=1"),
        ("https://q7W2e9R4t1Y8@host/a", "https://REDACTED@host/a"),
        ("{url: 'http://h/a.mpd?t=abc', x: 1}", "{url: 'http://h/a.mpd?t=REDACTED', x: 1}"),
        ("[curl, http://h/a?t=abc]", "[curl, http://h/a?t=REDACTED]"),
        ("http://h/a.m3u8?q7W2e9R4t1Y8", "http://h/a.m3u8?REDACTED"),
        ("http://h/#access=abc&t=10", "http://h/#access=REDACTED&t=10"),
        (
            '<BaseURL>a?b=xyz&amp;c=xyz</BaseURL> "a?b=xyz\\"',
            '<BaseURL>a?b=REDACTED&amp;c=REDACTED</BaseURL> "a?b=REDACTED\\"',
        ),
        ("/p?src=http://h/a.m3u8?z=abc&y=abc", "/p?src=http://h/a.m3u8?z=REDACTED&y=REDACTED"),
        ("/p?src=http%3A%2F%2Fh%2Fa.m3u8%3Fz%3Dabc&n=1", "/p?src=http%3A%2F%2Fh%2Fa.m3u8%3FREDACTED&n=1"),
        ("/p?src=http%3A%2F%2Fme%3Aabc%40h%2Fa.m3u8", "/p?src=REDACTED"),
        ("/a?CMCD=nor%3D%22b.ts%253Fz%253Dabc%22%2Cbr%3D9", "/a?CMCD=nor%3D%22b.ts%253FREDACTED%22%2Cbr%3D9"),
        ("http://h/exp=17~hmac=0a1b2c3d4e5f6a7b8c9d/v/1.ts", "http://h/exp=17~hmac=REDACTED/v/1.ts"),
        ("http://h/v;jsessionid=0A1B2C3D4E5F6A7B8C9D", "http://h/v;jsessionid=REDACTED"),
        (f"http://h/{JWT}/a.m3u8", "http://h/REDACTED/a.m3u8"),
        ("> X-Anything: open sesame\n> Host: h\n", "> X-Anything: REDACTED\n> Host: h\n"),
        ("Cookie: a=b; c=sesame", "Cookie: REDACTED"),
        ('{"x-api-key": "sesame", "n": "video"}', '{"x-api-key": "REDACTED", "n": "video"}'),
        ("curl -H 'Authorization: Token sesame' -o out", "curl -H 'Authorization: REDACTED' -o out"),
        ('{"password":"open sesame","user":"me"}', '{"password":"REDACTED","user":"me"}'),
        ('{"password":\t"sesame", "Authorization":\t"a b"}', '{"password":\t"REDACTED", "Authorization":\t"REDACTED"}'),
        ("password  = sesame <pwd>sesame</pwd>", "password  = REDACTED <pwd>REDACTED</pwd>"),
        ("url: me:sesame@host/cam", "url: me:REDACTED@host/cam"),
        ("/p?back=https://h/x;t=sesame", "/p?back=REDACTED"),
        ("DB_PASS=sesame LANG=C", "DB_PASS=REDACTED LANG=C"),
        ("[play, --password, x, -u, name:y]", "[play, --password, REDACTED, -u, name:REDACTED]"),
    ],
)
def test_syntax_shows_a_secret(text, redacted):
    assert redact(text) == redacted
    assert redact(redacted) == redacted


@pytest.mark.parametrize(
    "text",
    [
        "rtsp://a:${env:CAMERA}@$server/?key=${env:KEY}&src=$url&abr=$abr",
        "{page: 'a.html?src=${url}'}",
        "http://host:8080/me@there and tls://[::1]:8786",
        "rtsp://camera/live?channel=1&subtype=0&audio=false",
        "http://h/live.m3u8?_HLS_msn=12345&_HLS_part=2",
        "http://h/v.mp4?range=1000-2000",
        "http://h/film.ism/film-video_eng=401000-12.ts",
        "http://h/6e2fb550-c457-11e9-bb97-0800200c9a66/seg_00012.m4s gave 404",
        f"http://h/a.m4s?{CMCD}",
        "past5Throughputs, MPEG2TSParser, getElementsByTagNameNS, CEA608Parser, Conv1dLayer, segment00012, hevc1080p60",
        "av1main10 Ladder2024A R&D=2024 mailto:me@host",
        "did you mean 'rate'? write one `key: value` to a line",
        "Unexpected token: '<', token: expired",
        "PIPELINE_ERROR_DECODE in MP4Demuxer: Float32Array, avc1.4D401F, yuv420p10le, 1920x1080, 2500kbit, 0x80004005",
        "Failed to execute 'addSourceBuffer' on 'MediaSource': getVideoPlaybackQuality, DECODER_ERROR_NOT_SUPPORTED",
        "ffmpeg -pass 1 -force_key_frames 2.5 --key server.pem -H 'Authorization: Bearer ${env:T}'",
        '#EXT-X-KEY:METHOD=AES-128,URI="a.key",KEYFORMAT="identity"',
    ],
)
def test_what_is_harmless_stays(text):
    assert printable(text, 500) == text


@pytest.mark.parametrize(
    "token", ["RUNTIME2222", "0a1b2c3d4e5f6a7b", "AK/Zq7Kx9Qw3+x/y", "q7W2e9R4/t1Y8u3I6o0P5+a2S4d6F8g1H3j5K7l=="]
)
def test_a_message_loses_a_bare_token(token):
    assert printable(f"no right for {token}, try later", 200) == "no right for REDACTED, try later"


@pytest.mark.parametrize("most", range(5, 60, 3))
def test_a_cut_leaves_no_part_of_a_secret(most):
    """The first is redacted before the cut. The second is learnt only after it."""
    cut = printable("for rtsp://me:open-sesame@host and shut-sesame", most)
    later = Redactor()
    later.learn("?x=shut-sesame")
    assert "open" not in cut and "shut" not in later.redact(cut)


def test_the_end_of_a_log_begins_with_a_whole_line():
    assert last_lines(BytesIO(b"http://h/?a=sesame\nlast\n"), 12) == ["last"]


def test_a_value_that_was_sent_is_redacted_where_it_stands_alone():
    redactor = Redactor()
    redactor.learn("http://h/beacon?a=open-sesame&title=big-buck-bunny&state=playback")
    redactor.learn_headers({"Cookie": "preference=shut-sesame", "Z": "half-sesame", "Content-Type": "video/mp2t-x-y"})
    text = "open-sesame shut-sesame half-sesame: preference, playback of /big-buck-bunny/1.ts as mp2t-x-y"
    assert redactor.redact(text) == "REDACTED REDACTED REDACTED" + text[text.index(":") :]


@pytest.mark.parametrize(
    "words",
    [
        ["play", "--password", "open sesame"],
        ["play", "--password=open sesame"],
        ["play", "-passphrase", "open sesame"],
        ["curl", "-u", "name:open sesame"],
        ["curl", "-fsSu", "name:open sesame"],
        ["curl", "-H", "Anything: open sesame"],
        ["ffplay", "-headers", "Referer: http://h/\r\nAnything: open sesame\r\n"],
        ["sh", "-c", "curl --user 'name:open sesame' $url"],
    ],
)
def test_a_password_in_a_command_is_redacted_in_its_output_too(words):
    assert redactor_for(words, {}).redact("refused open sesame") == "refused REDACTED"


@pytest.mark.parametrize("words", [["--anything", "Zx81Qw77"], ["Zx81Qw77"], ["-p", "Zx81Qw77"], ["-b", "a=Zx81Qw77"]])
def test_an_argument_that_looks_like_a_token_needs_no_known_flag(words):
    assert redactor_for(["play", *words], {}).redact("refused Zx81Qw77") == "refused REDACTED"


@pytest.mark.parametrize(
    "text",
    [
        "ffmpeg -re -f lavfi -i testsrc2=s=1920x1080:r=30 -c:v libx264 -pix_fmt yuv420p -b:v 2500000 -map 0:v $url",
        "gst-launch-1.0 rtspsrc location=$url ! rtph264depay ! h264parse ! avdec_h264 ! fakesink",
        "iperf3 --preset Profile1080A -profile:v -p 3.5 -c $server -p 5201 -u -b 1000Mbit",
        "sh -c 'mkdir -p $out/a && PYTHONUNBUFFERED=1 python3 -m http.server -d pkg_20240131 8000'",
        "mpv --no-config --demuxer-max-bytes=150MiB /data/A1B2C3D4E5/film.mp4 clip_A1B2C3D4E5.mp4",
    ],
)
def test_an_ordinary_command_stays(text):
    assert redactor_for([text], {}).redact(text) == text


def test_a_short_value_of_a_header_stays_in_a_path():
    redactor = redactor_for(["curl", "-H", "Track: video", "-b", "kind=video"], {})
    assert redactor.redact("'Track: video' kind=video /video/1.ts") == "'REDACTED' REDACTED /video/1.ts"


def test_of_an_inherited_environment_only_tokens_and_credentials_are_secret():
    redactor = Redactor()
    environment = {"ANY": "Zx81Qw77", "DB_PASSWORD": "sesame", "JOB": "loss-sweep", "TMP": "/tmp/Ab12Cd34Ef"}
    redactor.add_environment(environment)
    assert redactor.redact(" ".join(environment.values())) == "REDACTED REDACTED loss-sweep /tmp/Ab12Cd34Ef"


def test_a_known_secret_is_found_in_other_spellings():
    text = 'a%22b%2Fcdef a\\"b/cdef YSJiL2NkZWY= second line'
    assert Redactor(['a"b/cdef', "first line\nsecond line"]).redact(text) == "REDACTED REDACTED REDACTED= REDACTED"


@pytest.mark.parametrize(
    ("written", "stored"),
    [
        ('{"cookie":\t"6zjr3zqn", "n": 4}', '{"cookie":\t"REDACTED", "n": 4}'),
        ('{"x-pos": 640, "x-axis": "time", "max_token": 4096, "rate": 4.4, "streams": 4, "fps": 29.970}', None),
        ("http://h/a.ts?z=sesame,250,ok,200", "http://h/a.ts?z=REDACTED,250,ok,200"),
        ("built from e531377ab12", None),
    ],
)
def test_a_programs_data_keeps_its_form_and_its_figures(written, stored):
    redactor = redactor_for([], {"STREAMS": "4", "PIN": "970"})
    redactor.add_environment({"GIT_COMMIT": "e531377ab12"})
    copy = BytesIO()
    assert logs.copy_redacted(BytesIO(written.encode()), copy, redactor) == bool(stored)
    assert copy.getvalue().decode() == (stored or written)


def test_an_id_in_a_query_stays_in_a_path_and_a_credential_does_not():
    url = "http://h/6e2fb550c457/q7W2e9R4t1Y8/a.m3u8"
    written = redactor_for([f"{url}?asset=6e2fb550c457&token=q7W2e9R4t1Y8"], {})
    learnt = Redactor()
    learnt.learn("/beacon?asset=6e2fb550c457&token=q7W2e9R4t1Y8")
    for redactor in (written, learnt):
        assert redactor.redact(f"{url} 6e2fb550c457") == "http://h/6e2fb550c457/REDACTED/a.m3u8 REDACTED"


@pytest.mark.parametrize("word", ["-phunter3pw", "/Zq7Kx9Qw3+abc=", "Zq7Kx9Qw3.ab", "rtmp://h/live/Zq7Kx9Qw3"])
def test_a_secret_is_not_taken_for_a_flag_or_a_path(word):
    stored = redactor_for(["play", word], {}).redact(word)
    assert stored == {"-p": "-pREDACTED", "rt": "rtmp://h/live/REDACTED"}.get(word[:2], "REDACTED")


def test_a_printed_line_is_redacted_whole():
    shown = StringIO()
    print("at http://h/?z=open", "-sesame", sep="", file=logs.RedactedStream(shown, Redactor()))
    assert shown.getvalue() == "at http://h/?z=REDACTED\n"


def test_media_on_a_programs_output_is_not_damaged():
    media = b"\0\0\1?a=xyz\n\xff?b=xyz\n"
    copy = BytesIO()
    logs.copy_redacted(BytesIO(b"Set-Cookie: a=xyz\n" + media), copy, Redactor())
    assert copy.getvalue() == b"Set-Cookie: REDACTED\n" + media
