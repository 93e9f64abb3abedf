"""Shaka Player in headless Chromium."""

from testbed.engines.live.browser.library import Library
from testbed.engines.live.browser.shipped import ShippedPage

_SHA256 = "df0bcfdc9775be4c886fef2015e9fe0e94df244073d166785b19ac92dd524ac0"
_LIBRARY = Library("shaka", "Shaka Player", "shaka-player", "5.3.8", "dist/shaka-player.compiled.js", _SHA256)
run, find = ShippedPage(_LIBRARY, "shaka.Player.version.replace(/^v/, '')").run, _LIBRARY.find
