// Plays one playlist with hls.js, and notes which rungs it asks for.
window.watch = ({ url, abr, maxBufferS, live, soundBps }) => {
  const { note, watch, hooks } = window.__testbed;
  const video = document.querySelector("video");
  const limits = maxBufferS === null ? {} : { maxBufferLength: maxBufferS, maxMaxBufferLength: maxBufferS };
  const aim = live && {
    liveSyncDuration: live.latencyS,
    liveMaxLatencyDuration: live.latencyS + live.jumpS,
    maxLiveSyncPlaybackRate: live.speed,
    liveSyncOnStallIncrease: 0,
  };
  const player = new Hls({ autoStartLoad: false, ...limits, ...aim });
  // Its `latency` counts from the playlist's end, and not from capture.
  hooks.ownLatency = () => player.latestLevelDetails?.live && player.playingDate && (Date.now() - player.playingDate) / 1000;
  // hls.js puts its levels in the order of their height first.
  const ladder = () => player.levels.toSorted((a, b) => a.maxBitrate - b.maxBitrate);
  const rate = (level) => level.bitrate - soundBps;
  const describe = (level) => ({
    rung: ladder().indexOf(level),
    bps: rate(level),
    width: level.width || 0,
    height: level.height || 0,
    fps: level.frameRate || 0,
    codecs: level.videoCodec || "",
  });
  player.on(Hls.Events.MANIFEST_PARSED, async () => {
    if (ladder().at(-1).bitrate) note("offer", describe(ladder().at(-1)));
    if (abr === "fixed") {
      const place = await window.pin(ladder().map((level) => [rate(level), level.height || 0]));
      player.startLevel = player.loadLevel = player.levels.indexOf(ladder()[place]);
    }
    player.startLoad();
    video.play().catch(() => {});
  });
  player.on(Hls.Events.FRAG_LOADING, (_, { frag }) => {
    if (frag.type !== "main" || frag.sn === "initSegment") return;
    note("asked", { mediaS: frag.start, durationS: frag.duration, rates: ladder().map(rate), ...describe(player.levels[frag.level]) });
  });
  player.on(Hls.Events.ERROR, (_, { fatal, type, details, error, response }) => {
    const network = type === Hls.ErrorTypes.NETWORK_ERROR && !response?.code && /LoadError|TimeOut/.test(details);
    if (fatal) note("error", { cause: `${details}: ${error?.message}`, network });
  });
  window.cap = (kbps) => {
    player.autoLevelCapping = kbps === null ? -1 : Math.max(0, player.levels.findLastIndex((level) => rate(level) <= kbps * 1000 + 1));
  };
  watch(video);
  player.attachMedia(video);
  player.loadSource(url);
};
