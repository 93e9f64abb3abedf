"""Redaction, of text that a page or a program wrote."""

from testbed.redaction import printable
from testbed.redaction.packets import PacketRedactor
from testbed.scenario.secrets import redactor_for

_TCP_HEADERS = bytes(12) + b"\x08\0\x45\0\xff\xff" + bytes(5) + b"\6" + bytes(22) + b"\x50" + bytes(7)
_SEEDS = [
    b"GET /exp=1~hmac=0a1b2c3d4e5f6a7b8c9d/a.m3u8?z=a&CMCD=nor%3D%22b%253Fz%22 HTTP/1.1\r\nCookie: a=b\r\n\r\n",
    b"curl -u me:x -H 'Z: y' -b a=b --password=x -phunter3 rtsp://me:p@ss@h/?a=${env:A} rtmp://h/a/b",
    b'{"password": "x", "x-key": \'y\'} <pwd>x</pwd> Bearer eyJhbGciOiJI.a.b # q7W2e9R4\n> Z: y',
]


def redaction(data):
    text = data.decode(errors="replace")
    redactor = redactor_for([text, *text.split("\n")], {"A": text[:8]})
    redactor.learn_headers({"Z": text})
    redactor.redact_yaml(text)
    redactor.redact(text, is_data=True)
    assert len(printable(text, 50)) <= 50
    frame = _TCP_HEADERS + data
    assert len(PacketRedactor(redactor).redact(frame)) == len(frame)


TARGETS = {"redaction": (redaction, lambda: _SEEDS)}
