"""hls.js in headless Chromium."""

from testbed.engines.live.browser.library import Library
from testbed.engines.live.browser.shipped import ShippedPage

_SHA256 = "99a4302fc2142d36c221ab34a88a0804efe1f4670b4420da8e2a712f4f77d85a"
_LIBRARY = Library("hlsjs", "hls.js", "hls.js", "1.7.5", "dist/hls.min.js", _SHA256)
run, find = ShippedPage(_LIBRARY, "Hls.version").run, _LIBRARY.find
