// Plays one manifest with Shaka Player, and notes which rungs it asks for.
window.watch = async ({ url, abr, bufferS, maxBufferS, live, soundBps }) => {
  const { note, watch, hooks } = window.__testbed;
  const { Category, Code, Severity } = shaka.util.Error;
  const video = document.querySelector("video");
  const player = new shaka.Player();
  // The browser's guess at the speed of this machine's own network says nothing of the link.
  player.configure({ abr: { enabled: abr !== "fixed", useNetworkInformation: false } });
  if (bufferS !== null) player.configure("streaming.rebufferingGoal", bufferS);
  if (maxBufferS !== null) player.configure("streaming.bufferingGoal", maxBufferS);
  if (live) {
    // Its target counts from the end of the range that it may play, which is the delay behind already. It never jumps.
    const liveSync = { enabled: true, targetLatency: 0.05, targetLatencyTolerance: 0.15, maxPlaybackRate: live.speed };
    const manifest = { defaultPresentationDelay: live.latencyS, dash: { ignoreSuggestedPresentationDelay: true } };
    player.configure({ manifest, streaming: { lowLatencyMode: true, liveSync } });
  }
  // Its `liveLatency` counts from the first date, whatever jumps follow. Its timeline knows the jumps, but forgets them
  // as they leave the playlist, which may be before they play. So the dates are read ahead.
  const DATE_STEP_S = 0.1;
  const dates = [];
  hooks.ownLatency = () => {
    const timeline = player.getManifest()?.presentationTimeline;
    const positionS = video.currentTime;
    if (!player.isLive() || !timeline || !positionS) return null;
    if (!timeline.getProgramDateTimeForTime) return player.getStats().liveLatency;
    if (dates.length && (positionS < dates[0].mediaS || positionS > dates.at(-1).mediaS)) dates.length = 0;
    const untilS = Math.min(Math.max(positionS, player.seekRange().end), positionS + 60);
    for (let mediaS = dates.length ? dates.at(-1).mediaS + DATE_STEP_S : positionS; mediaS <= untilS; mediaS += DATE_STEP_S) {
      dates.push({ mediaS, unixS: timeline.getProgramDateTimeForTime(mediaS) });
    }
    while (dates.length > 1 && dates[1].mediaS <= positionS) dates.shift();
    const { mediaS, unixS } = dates[0];
    return unixS === null ? null : Date.now() / 1000 - (unixS + positionS - mediaS);
  };

  let ladder = [];
  const rate = (variant) => variant.video.bandwidth || variant.bandwidth - soundBps;
  const describe = (variant) => ({
    rung: ladder.indexOf(variant),
    bps: rate(variant),
    width: variant.video.width || 0,
    height: variant.video.height || 0,
    fps: variant.video.frameRate || 0,
    codecs: variant.video.codecs || "",
  });
  const measure = () => {
    const usable = player.getManifest().variants.filter((one) => one.video && one.allowedByApplication && one.allowedByKeySystem);
    ladder = usable.filter((one) => one === usable.find((other) => other.video === one.video)).sort((a, b) => rate(a) - rate(b));
    if (ladder.length && rate(ladder.at(-1)) > 0) note("offer", describe(ladder.at(-1)));
  };
  player.addEventListener("streaming", () => {
    measure();
    if (abr !== "fixed" || !ladder.length) return;
    window.pin(ladder.map((variant) => [rate(variant), variant.video.height || 0])).then((place) => {
      const tracks = player.getVariantTracks().filter((track) => track.videoId === ladder[place].video.id);
      const [sound] = player.getVariantTracks().filter((track) => track.active);
      player.selectVariantTrack(tracks.find((track) => track.audioId === sound?.audioId) ?? tracks[0], true);
    });
  });
  player.getNetworkingEngine().registerRequestFilter((_type, _request, context) => {
    const variant = context?.segment && ladder.find((one) => one.video.id === context.stream?.id);
    if (!variant) return;
    const { startTime, endTime } = context.segment;
    note("asked", { mediaS: startTime, durationS: endTime - startTime, rates: ladder.map(rate), ...describe(variant) });
  });

  const gaveUp = (error) => {
    const name = Object.keys(Code).find((key) => Code[key] === error.code) ?? error.message;
    const network = error.category === Category.NETWORK && [Code.TIMEOUT, Code.HTTP_ERROR].includes(error.code);
    note("error", { cause: [name, ...(error.data ?? []).slice(0, 2)].join(" "), network });
  };
  // In a live stream, Shaka decides to retry only after it has sent the event, and then lowers the error's severity.
  player.addEventListener("error", ({ detail: error }) => {
    setTimeout(() => {
      if (error.severity !== Severity.RECOVERABLE && error.category !== Category.TEXT) gaveUp(error);
    });
  });
  window.cap = (kbps) => {
    const allowed = ladder.findLast((variant) => rate(variant) <= kbps * 1000 + 1) ?? ladder[0];
    player.configure("abr.restrictions.maxBandwidth", kbps === null ? Infinity : allowed.bandwidth);
  };
  watch(video);
  video.autoplay = true;
  try {
    await player.attach(video);
    await player.load(url);
  } catch (error) {
    gaveUp(error);
  }
};
