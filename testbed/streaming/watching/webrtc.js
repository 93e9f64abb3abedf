// The two ends of the built-in call. All but the codec and the caps is as the browser has it.
const REPAIR = /\/(rtx|red|ulpfec)$/;
const calls = new Map();
let camera = null;
let wanted = null;

// Each description has all its candidates, so one exchange is enough.
async function described(connection) {
  const gathered = new Promise((resolve) => {
    connection.addEventListener("icegatheringstatechange", () => connection.iceGatheringState === "complete" && resolve());
    setTimeout(resolve, 2000);
  });
  await connection.setLocalDescription();
  await gathered;
  return connection.localDescription.sdp;
}

function newCall(name) {
  calls.get(name)?.close();
  weights.clear();
  calls.set(name, new RTCPeerConnection({ bundlePolicy: "max-bundle" }));
  return calls.get(name);
}

function codecsOf(end) {
  const names = end.getCapabilities("video").codecs.map(({ mimeType }) => mimeType.toLowerCase());
  return [...new Set(names.filter((name) => !REPAIR.test(name)))].map((name) => name.replace("video/", ""));
}

// The statistics count error correction as video, and under loss that is half of the bytes. So pictures are weighed.
const WEIGHER = `onrtctransform = ({ transformer: { readable, writable } }) => {
  const transform = (picture, stream) => {
    postMessage([picture.getMetadata().synchronizationSource, picture.data.byteLength]);
    stream.enqueue(picture);
  };
  readable.pipeThrough(new TransformStream({ transform })).pipeTo(writable);
}`;
const weights = new Map();
let weigher = null;
__testbed.hooks.codedOf = (ssrc) => weights.get(ssrc);

function weigh(receiver) {
  if (!window.RTCRtpScriptTransform) return;
  weigher ??= new Worker(URL.createObjectURL(new Blob([WEIGHER])));
  weigher.onmessage = ({ data: [ssrc, bytes] }) => {
    const { codedBytes = 0, codedFrames = 0 } = weights.get(ssrc) ?? {};
    weights.set(ssrc, { codedBytes: codedBytes + bytes, codedFrames: codedFrames + 1 });
  };
  receiver.transform = new RTCRtpScriptTransform(weigher);
}

function offer() {
  const connection = newCall("own");
  const [video] = ["video", "audio"].map((kind) => connection.addTransceiver(kind, { direction: "recvonly" }));
  weigh(video.receiver);
  return described(connection);
}

// The last picture of an earlier call stays on screen until this one connects.
async function accept(sdp) {
  const connection = calls.get("own");
  await connection.setRemoteDescription({ type: "answer", sdp });
  const coming = connection.getTransceivers().filter(({ currentDirection }) => currentDirection === "recvonly");
  const tracks = coming.map(({ receiver }) => receiver.track);
  connection.addEventListener("connectionstatechange", function show() {
    if (connection.connectionState !== "connected") return;
    connection.removeEventListener("connectionstatechange", show);
    document.querySelector("video").srcObject = new MediaStream(tracks);
  });
  return tracks.some(({ kind }) => kind === "video");
}

// The sound is sent as it is, without what a call does to a microphone.
async function openCamera(options) {
  wanted = options;
  const { width, height, fps, soundBps } = options;
  const audio = soundBps > 0 && { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  camera = await navigator.mediaDevices.getUserMedia({ video: { width, height, frameRate: fps }, audio });
  return camera.getVideoTracks()[0].getSettings();
}

// Gives null if the offer has no room for the video.
async function answer(name, sdp) {
  const connection = newCall(name);
  await connection.setRemoteDescription({ type: "offer", sdp });
  const isWanted = ({ mimeType }) => mimeType.toLowerCase() === `video/${wanted.codec}`;
  const { codecs } = RTCRtpReceiver.getCapabilities("video");
  const senders = camera.getTracks().map((track) => [track.kind, connection.addTrack(track, camera)]);
  const video = connection.getTransceivers().find(({ sender }) => sender.track?.kind === "video");
  video.setCodecPreferences([...codecs.filter(isWanted), ...codecs.filter(({ mimeType }) => REPAIR.test(mimeType))]);
  const told = await described(connection);
  const codec = video.sender.getParameters().codecs.find(isWanted);
  if (!codec || !video.currentDirection?.includes("send")) return null;
  for (const [kind, sender] of senders) {
    const parameters = sender.getParameters();
    // Unless it is told, it sends the offer's first codec, whatever the answer prefers.
    const own = kind === "video" ? { codec, maxBitrate: wanted.bps } : { maxBitrate: wanted.soundBps };
    for (const encoding of parameters.encodings) Object.assign(encoding, own);
    await sender.setParameters(parameters);
  }
  return told;
}

function hangUp(name) {
  calls.get(name)?.close();
}

// What the testbed calls.
Object.assign(window, { codecsOf, offer, accept, openCamera, answer, hangUp });
