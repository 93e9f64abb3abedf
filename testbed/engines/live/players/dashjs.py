"""dash.js in headless Chromium."""

from testbed.engines.live.browser.library import Library
from testbed.engines.live.browser.shipped import ShippedPage

_SHA256 = "8214ba5e1430383bbbd9bdf89a3841355fbeb748768e145b1e03c3fcddc38ce9"
_REMARKS = {
    "sets": "dash.js plays only one of the manifest's adaptation sets of video; put all rungs into one set",
    "short": "the manifest promises a last segment that the server does not have",
    "room": "dash.js loads more than `max_buffer` at the start, since whole segments must fill `buffer`",
    "unpinned": "the manifest is not well-formed XML, so dash.js cannot be held to `rung`",
}
_LIBRARY = Library("dashjs", "dash.js", "dashjs", "5.1.1", "dist/modern/umd/dash.all.min.js", _SHA256)
PAGE = ShippedPage(_LIBRARY, "dashjs.Version", tells_requests=True, remarks=_REMARKS)
run, find = PAGE.run, _LIBRARY.find
