"""GStreamer's RTSP server for one MP4, at rtsp://HOST:8554/stream. It needs Debian's Python, which has the bindings."""

import argparse

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

parser = argparse.ArgumentParser()
parser.add_argument("file")
parser.add_argument("--codec", default="h264")
parser.add_argument("--login", choices=["basic", "digest"], help="for viewer, with the password s3:cr@t")
parser.add_argument("--timeout", type=int)
parser.add_argument("--only-tcp", action="store_true")
options = parser.parse_args()

Gst.init(None)
factory = GstRtspServer.RTSPMediaFactory()
factory.set_launch(
    f'( filesrc location="{options.file}" ! qtdemux name=d'
    f" d.video_0 ! queue ! {options.codec}parse ! rtp{options.codec}pay name=pay0 pt=96 config-interval=-1"
    " d.audio_0 ! queue ! rtpmp4gpay name=pay1 pt=97 )"
)
server = GstRtspServer.RTSPServer()
if options.only_tcp:
    factory.set_protocols(GstRtsp.RTSPLowerTrans.TCP)
if options.login:
    auth, token = GstRtspServer.RTSPAuth(), GstRtspServer.RTSPToken()
    token.set_string("media.factory.role", "viewer")
    if options.login == "basic":
        auth.add_basic(GstRtspServer.RTSPAuth.make_basic("viewer", "s3:cr@t"), token)
    else:
        auth.set_supported_methods(GstRtsp.RTSPAuthMethod.DIGEST)
        auth.add_digest("viewer", "s3:cr@t", token)
    server.set_auth(auth)
    rights = "viewer, media.factory.access=true, media.factory.construct=true"
    factory.add_role_from_structure(Gst.Structure.new_from_string(rights))
if options.timeout:

    def shorten(_client, session):
        session.set_timeout(options.timeout)
        session.set_property("extra-timeout", 0)

    server.connect("client-connected", lambda _, client: client.connect("new-session", shorten))
    GLib.timeout_add(100, lambda: server.get_session_pool().cleanup() >= 0)
server.get_mount_points().add_factory("/stream", factory)
server.attach(None)
GLib.MainLoop().run()
