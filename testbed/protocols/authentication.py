"""Answers a server's challenge: Basic (RFC 7617), and Digest (RFC 7616) with MD5 or SHA-256."""

import base64
import hashlib
import re
from dataclasses import dataclass

from testbed.protocols import MalformedError

_PART = re.compile(r'([\w-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')
_HASHES = {"sha-256": "sha256", "md5": "md5"}


@dataclass(frozen=True)
class Challenge:
    scheme: str
    parameters: dict[str, str]

    def answer(self, user: str, password: str, method: str, url: str, count: int, cnonce: str) -> str:
        """The Authorization header of the `count`th request under this challenge."""
        if self.scheme == "basic":
            return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()
        given = self.parameters

        def digest(*parts: str) -> str:
            name = _HASHES[given.get("algorithm", "md5").lower()]
            return hashlib.new(name, ":".join(parts).encode(), usedforsecurity=False).hexdigest()

        realm, nonce = given.get("realm", ""), given.get("nonce", "")
        counted = (f"{count:08x}", cnonce, "auth") if "qop" in given else ()
        response = digest(digest(user, realm, password), nonce, *counted, digest(method, url))
        quoted = {"username": user, "realm": realm, "nonce": nonce, "uri": url, "response": response}
        quoted |= {"opaque": given["opaque"]} if "opaque" in given else {}
        parts = [f'{name}="{_escaped(text)}"' for name, text in quoted.items()]
        parts += [f"algorithm={given['algorithm']}"] if "algorithm" in given else []
        return "Digest " + ", ".join([*parts, *([f'qop=auth, nc={counted[0]}, cnonce="{cnonce}"'] if counted else [])])


def strongest(header: str) -> Challenge:
    """Of the challenges in WWW-Authenticate."""
    offered: list[Challenge] = []
    for part in _PART.finditer(header):
        if part[2] is None and part[3] is None:
            offered.append(Challenge(part[1].lower(), {}))
        elif offered:
            offered[-1].parameters[part[1].lower()] = re.sub(r"\\(.)", r"\1", part[2]) if part[2] else part[3] or ""
    digests = [
        c for c in offered if c.scheme == "digest" and "auth" in re.split(r"[ ,]+", c.parameters.get("qop", "auth"))
    ]
    usable = [c for name in _HASHES for c in digests if c.parameters.get("algorithm", "md5").lower() == name]
    usable += [challenge for challenge in offered if challenge.scheme == "basic"]
    if not usable:
        raise MalformedError("it asks for neither Basic nor Digest authentication with MD5 or SHA-256")
    return usable[0]


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"')
