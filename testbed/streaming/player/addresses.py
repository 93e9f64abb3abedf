"""The addresses in a server's replies, which cameras write in many ways."""

from urllib.parse import urljoin, urlsplit

from testbed.protocols import MalformedError

DEFAULT_PORT = 554


def base_of(url: str, given: str) -> str:
    """What control addresses are relative to. Content-Base may lack its scheme, or its host too."""
    first = given.partition("/")[0]
    if "://" not in given and (":" in first or first == urlsplit(url).hostname):
        given = f"rtsp://{given}"
    return urljoin(url, given)


def readings_of(url: str, base: str, control: str) -> list[str]:
    """The addresses that a control may mean, the likeliest first.

    Most servers want it appended, even after a query. Some mean RFC 3986, and some give a host that is not theirs.
    """
    if not control.isprintable():
        raise MalformedError("a control address holds a control character")
    if control in ("", "*"):
        found = [base]
    elif "://" in control:
        found = [control]
    else:
        appended = base + control if control.startswith("?") else f"{base.rstrip('/')}/{control.lstrip('/')}"
        parts = urlsplit(base)
        before_query = parts._replace(path=f"{parts.path.rstrip('/')}/{control}", query=parts.query.rstrip("/"))
        found = [appended, urljoin(base, control), before_query.geturl()]
    found.append(urlsplit(found[0])._replace(netloc=urlsplit(url).netloc).geturl())
    return [address.replace(" ", "%20") for address in dict.fromkeys(found)]
