"""The built-in RTSP server."""
