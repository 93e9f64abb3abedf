// Plays one manifest with dash.js, and notes what is fetched and what is presented. Times are Unix seconds.
window.watch = ({ url, abr, bufferS, maxBufferS }) => {
  const video = document.querySelector("video");
  const player = dashjs.MediaPlayer().create();
  const events = dashjs.MediaPlayer.events;
  const notes = [];
  const note = (kind, details = {}, at = performance.now()) =>
    notes.push({ kind, at: (performance.timeOrigin + at) / 1000, ...details });
  const ladder = () => player.getRepresentationsByType("video").slice().sort((a, b) => a.bandwidth - b.bandwidth);
  const describe = (rung) => ({
    rung: ladder().findIndex((other) => other.id === rung.id),
    bps: rung.bandwidth,
    width: rung.width,
    height: rung.height,
    fps: rung.frameRate || 0,
    codecs: rung.codecs || "",
  });
  let offered = false;
  const offer = (best) => {
    if (!offered) note("offer", best);
    offered = true;
  };

  const streaming = {
    lastBitrateCachingInfo: { enabled: false },
    lastMediaSettingsCachingInfo: { enabled: false },
    buffer: {},
  };
  if (bufferS !== null) streaming.buffer.initialBufferLevel = bufferS;
  if (maxBufferS !== null) {
    for (const name of ["Default", "AtTopQuality", "AtTopQualityLongForm"]) streaming.buffer[`bufferTime${name}`] = maxBufferS;
  }
  if (abr === "bola") {
    const others = ["throughputRule", "insufficientBufferRule", "switchHistoryRule", "abandonRequestsRule"];
    streaming.abr = { rules: Object.fromEntries(others.map((name) => [name, { active: false }])) };
  } else if (abr === "fixed") {
    streaming.abr = { autoSwitchBitrate: { video: false, audio: false } };
    streaming.buffer.fastSwitchEnabled = false;
    // With one rung left in the manifest, nothing can move it, in any period.
    player.addResponseInterceptor(async (response) => {
      if (response.request.customData?.request?.type !== "MPD" || typeof response.data !== "string") return response;
      const manifest = new DOMParser().parseFromString(response.data, "application/xml");
      for (const set of manifest.querySelectorAll("AdaptationSet")) {
        const height = (rung) => Number(rung.getAttribute("height") ?? set.getAttribute("height"));
        const bandwidth = (rung) => Number(rung.getAttribute("bandwidth"));
        const rungs = [...set.querySelectorAll("Representation")].filter(height).sort((a, b) => bandwidth(a) - bandwidth(b));
        if (!rungs.length) continue;
        const best = (name) => rungs.at(-1).getAttribute(name) ?? set.getAttribute(name) ?? "";
        const [pictures, seconds = 1] = best("frameRate").split("/").map(Number);
        offer({
          rung: rungs.length - 1,
          bps: Number(best("bandwidth")),
          width: Number(best("width")),
          height: Number(best("height")),
          fps: pictures / seconds || 0,
          codecs: best("codecs"),
        });
        const kept = await window.pin(rungs.map((rung) => [bandwidth(rung), height(rung)]));
        note("pinned", { rung: kept });
        rungs.forEach((rung, place) => place === kept || rung.remove());
      }
      return { ...response, data: new XMLSerializer().serializeToString(manifest) };
    });
  }
  player.updateSettings({ streaming, debug: { logLevel: 0 } });

  const fetched = ({ request, response, error }) => {
    const media = request.type === "MediaSegment";
    const time = (date) => (date ? date.getTime() / 1000 : null);
    note("request", {
      track: media ? request.mediaType : request.type === "InitializationSegment" ? "init" : "index",
      // A study's addresses hold the subject's token.
      url: request.url.replace(/^.*\/s\/[\w-]+\/\d+\/live\//, ""),
      span: request.range ? request.range.split("-").map(Number) : null,
      began: time(request.startDate),
      firstByte: time(request.firstByteDate),
      whole: Boolean(response) && !error,
      bytes: response?.byteLength ?? (request.bytesLoaded || 0),
      ...(media && request.mediaType === "video"
        ? { mediaS: request.startTime, durationS: request.duration, ...describe(request.representation) }
        : {}),
    });
  };
  player.on(events.FRAGMENT_LOADING_COMPLETED, fetched);
  player.on(events.FRAGMENT_LOADING_ABANDONED, fetched);
  player.on(events.FRAGMENT_LOADING_STARTED, ({ request }) => {
    if (request.type !== "MediaSegment" || request.mediaType !== "video") return;
    const rates = ladder().map((rung) => rung.bandwidth);
    offer(describe(ladder().at(-1)));
    note("asked", { mediaS: request.startTime, rates, ...describe(request.representation) });
  });
  player.on(events.ERROR, ({ error }) => note("error", { cause: String(error.message).replaceAll(location.href, ""), status: error.data?.response?.status ?? 0 }));
  video.addEventListener("waiting", () => note("waiting"));
  video.addEventListener("ended", () => note("ended"));

  const ahead = (position) => {
    for (let n = 0; n < video.buffered.length; n++) {
      if (video.buffered.start(n) <= position + 0.2 && position <= video.buffered.end(n)) return video.buffered.end(n) - position;
    }
    return 0;
  };
  const presented = (_, frame) => {
    // The first picture is put up while the player still buffers, and is not yet play.
    if (!video.paused && video.played.length) {
      note("picture", { mediaS: frame.mediaTime, aheadS: ahead(frame.mediaTime) }, frame.expectedDisplayTime);
    }
    video.requestVideoFrameCallback(presented);
  };
  video.requestVideoFrameCallback(presented);
  note("start");
  player.initialize(video, url, true);

  let atEndSince = null;
  window.take = () => {
    // When the sound has run ahead of a starved video to the very end, dash.js seeks there, and may never finish.
    atEndSince = video.currentTime >= video.duration - 0.15 ? (atEndSince ?? performance.now()) : null;
    if (atEndSince !== null && performance.now() - atEndSince > 5000) note("ended");
    note("poll", { levelS: ahead(video.currentTime), dropped: video.getVideoPlaybackQuality().droppedVideoFrames });
    return notes.splice(0);
  };
  window.report = (address, message) =>
    fetch(address, { method: "POST", body: JSON.stringify(message) })
      .then((response) => response.json())
      .then((answer) => player.updateSettings({ streaming: { abr: { maxBitrate: { video: answer.max_kbps ?? -1 } } } }))
      .catch(() => {});
  return player;
};
