// Notes a page's peer connections, their statistics each second, and the pictures that come over them. After watch.js.
(() => {
  if (window.__testbed.calls || !window.RTCPeerConnection) return;
  const { note, hooks, area, isWanted, dropped } = __testbed;
  const MOST_CONNECTIONS = 100;
  const STILL_LINES = 144;
  const CAPTURE_TIME = "/abs-capture-time";
  const NTP_LESS_UNIX_MS = 2208988800000;
  const KEPT = /^((remote-)?inbound-rtp|outbound-rtp|media-source)$/;
  const now = performance.now.bind(performance);
  const later = setTimeout.bind(window);
  const { prototype } = RTCPeerConnection;
  const { getStats, getReceivers, getSenders, getTransceivers } = prototype;
  const frameId = Math.random().toString(36).slice(2, 10);
  const connections = new Map();
  const showing = new Set();
  let count = 0;
  let asksCaptureTime = false;

  function tellOf(connection) {
    const [local, remote] = [connection.localDescription, connection.remoteDescription].map((told) => told?.sdp ?? "");
    const ufrag = (sdp) => sdp.match(/^a=ice-ufrag:(\S+)/m)?.[1] ?? "";
    const places = (sdp) => [...sdp.matchAll(/^a=candidate:\S+ \S+ (\S+) \S+ (\S+) (\S+)/gm)].map((found) => found.slice(1));
    const video = getTransceivers.call(connection).filter(({ receiver }) => receiver.track.kind === "video");
    note("connection", {
      connection: connections.get(connection),
      state: connection.connectionState,
      ice: connection.iceConnectionState,
      ufrag: ufrag(local),
      peerUfrag: ufrag(remote),
      candidates: places(remote).slice(0, 50),
      wantsVideo: video.some(({ currentDirection }) => currentDirection?.includes("recv")),
    });
  }

  function watch(connection) {
    if (connections.has(connection) || connections.size >= MOST_CONNECTIONS) return;
    connections.set(connection, `${frameId}-${++count}`);
    for (const name of ["connectionstatechange", "iceconnectionstatechange", "signalingstatechange"]) {
      connection.addEventListener(name, () => tellOf(connection));
    }
  }

  // A browser's own `captureTime` takes each way for half of the round trip. This header has the sender's clock.
  function askForCaptureTime(connection) {
    for (const transceiver of getTransceivers.call(connection)) {
      if (transceiver.receiver.track.kind !== "video" || transceiver.currentDirection) continue;
      const headers = transceiver.getHeaderExtensionsToNegotiate?.() ?? [];
      const wanted = headers.map((header) => (header.uri.endsWith(CAPTURE_TIME) ? { ...header, direction: "sendrecv" } : header));
      transceiver.setHeaderExtensionsToNegotiate?.(wanted);
    }
  }

  for (const name of ["createOffer", "createAnswer", "setLocalDescription", "setRemoteDescription"]) {
    const native = prototype[name];
    prototype[name] = function (...words) {
      watch(this);
      if (asksCaptureTime && (name.startsWith("create") || !words[0]?.sdp)) askForCaptureTime(this);
      return native.apply(this, words);
    };
  }

  // RTP's clock starts at random for each stream, so the stream is the one whose latest picture is nearest.
  function sourceOf({ rtpTimestamp }) {
    const receivers = [...connections.keys()].flatMap((connection) => getReceivers.call(connection));
    const sources = receivers.filter(({ track }) => track.kind === "video").flatMap((one) => one.getSynchronizationSources());
    const found = sources.map((source) => ({ ...source, afterMs: ((rtpTimestamp - source.rtpTimestamp) | 0) / 90 }));
    return found.sort((a, b) => Math.abs(a.afterMs) - Math.abs(b.afterMs))[0];
  }

  hooks.onCallPicture = (video, frame, tell) => {
    const { presentedFrames: number, rtpTimestamp: ticks, width, height, captureTime, expectedDisplayTime } = frame;
    const { source: ssrc, captureTimestamp, afterMs } = sourceOf(frame) ?? {};
    const capturedMs = captureTimestamp + afterMs - (captureTimestamp > NTP_LESS_UNIX_MS ? NTP_LESS_UNIX_MS : 0);
    const times = { captured: capturedMs / 1000 || null, guessedMs: expectedDisplayTime - captureTime || null };
    showing.add(video);
    tell("presented", { number, ticks, ssrc, width, height, dropped: dropped(video), ...times }, expectedDisplayTime);
  };

  // Only a camera has a rate that it must keep. What a page draws itself has not.
  function cameraOf(track) {
    const { width, height, frameRate, groupId } = track.getSettings();
    const runs = groupId && track.enabled && track.readyState === "live" && track.stats;
    return { sourceWidth: width, sourceHeight: height, ...(runs && { dueFps: frameRate, cameraFrames: track.stats.totalFrames }) };
  }

  async function sample(connection) {
    const at = now();
    const tracks = getSenders.call(connection).map(({ track }) => track);
    const cameras = new Map(tracks.filter((track) => track?.kind === "video").map((track) => [track.id, cameraOf(track)]));
    const fec = [connection.localDescription, connection.remoteDescription].every((told) => /(ulp|flex)fec/.test(told?.sdp));
    const report = await getStats.call(connection);
    const streams = [...report.values()].filter(({ type }) => KEPT.test(type)).map((stream) => {
      const pair = report.get(report.get(stream.transportId)?.selectedCandidatePairId);
      const { address: peer, protocol } = report.get(pair?.remoteCandidateId) ?? {};
      const source = report.get(stream.mediaSourceId);
      return {
        ...stream,
        ...cameras.get(source?.trackIdentifier),
        ...(stream.type === "inbound-rtp" && hooks.codedOf?.(stream.ssrc)),
        fec,
        cpuLimitedS: stream.qualityLimitationDurations?.cpu,
        codec: report.get(stream.codecId)?.mimeType,
        pairRttS: pair?.currentRoundTripTime,
        peer,
        protocol,
      };
    });
    note("statistics", { connection: connections.get(connection), streams }, at);
  }

  function sampleAll() {
    for (const connection of connections.keys()) {
      tellOf(connection);
      if (connection.signalingState === "closed") connections.delete(connection);
      else sample(connection).catch(() => {});
    }
  }

  function takeStill() {
    for (const video of showing) if (!video.isConnected && video.paused) showing.delete(video);
    const [video] = [...showing].filter((one) => one.videoWidth && isWanted(one)).sort((a, b) => area(b) - area(a));
    if (!video) return;
    const canvas = document.createElement("canvas");
    canvas.height = STILL_LINES;
    canvas.width = Math.min(4 * STILL_LINES, Math.max(1, Math.round((STILL_LINES * video.videoWidth) / video.videoHeight)));
    const context = canvas.getContext("2d");
    context.imageSmoothingQuality = "medium";
    context.drawImage(video, 0, 0, canvas.width, canvas.height);
    note("still", { jpeg: canvas.toDataURL("image/jpeg", 0.85).split(",")[1] });
  }

  function every(stepS, fromS, work) {
    const sinceS = () => (performance.timeOrigin + now()) / 1000 - fromS;
    const next = (number) => {
      later(() => {
        next(Math.max(number + 1, Math.ceil(sinceS() / stepS)));
        work();
      }, 1000 * (number * stepS - sinceS()));
    };
    next(Math.max(0, Math.ceil(sinceS() / stepS)));
  }

  let hasBegun = false;
  __testbed.calls = {
    askForCaptureTime() {
      asksCaptureTime = true;
    },
    // Both ends sample on the run's whole seconds.
    begin(zeroS, stillS) {
      if (hasBegun) return;
      hasBegun = true;
      every(1, zeroS, sampleAll);
      if (stillS) every(stillS, zeroS + stillS / 2, takeStill);
    },
  };
})();
