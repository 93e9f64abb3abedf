"""A two-party application on port 8000: its page, and a WebSocket that passes each message to the other party."""

from aiohttp import web

PAGE = """<!doctype html>
<video id="far" autoplay width="480"></video><video id="self" autoplay muted width="120"></video>
<button id="join">Join</button>
<script>
join.onclick = async () => {
  const camera = await navigator.mediaDevices.getUserMedia({ video: true, audio: true });
  document.getElementById("self").srcObject = camera;
  const call = new RTCPeerConnection();
  const socket = new WebSocket(`ws://${location.host}/signal`);
  const say = (message) => socket.send(JSON.stringify(message));
  for (const track of camera.getTracks()) call.addTrack(track, camera);
  call.onicecandidate = ({ candidate }) => candidate && say({ candidate });
  call.ontrack = ({ streams }) => (far.srcObject = streams[0]);
  socket.onmessage = async ({ data }) => {
    const { joined, description, candidate } = JSON.parse(data);
    if (candidate) return call.addIceCandidate(candidate);
    if (description) await call.setRemoteDescription(description);
    if (joined || description.type === "offer") {
      const own = await (joined ? call.createOffer() : call.createAnswer());
      await call.setLocalDescription(own);
      say({ description: own });
    }
  };
};
</script>"""
parties = set()


async def page(request):
    return web.Response(text=PAGE, content_type="text/html")


async def signal(request):
    await (socket := web.WebSocketResponse()).prepare(request)
    others = set(parties)
    parties.add(socket)
    for other in others:
        await other.send_json({"joined": True})
    async for message in socket:
        for other in parties - {socket}:
            await other.send_str(message.data)
    parties.remove(socket)
    return socket


application = web.Application()
application.add_routes([web.get("/", page), web.get("/signal", signal)])
web.run_app(application, port=8000, print=None, shutdown_timeout=0.1)
