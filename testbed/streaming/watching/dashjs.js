// Plays one manifest with dash.js, and notes what it fetches.
window.watch = ({ url, abr, bufferS, maxBufferS, live = null, inspect = false }) => {
  const TARGETS = ["bufferTimeDefault", "bufferTimeAtTopQuality", "bufferTimeAtTopQualityLongForm"];
  const MDAT = 0x6d646174;
  const video = document.querySelector("video");
  const player = dashjs.MediaPlayer().create();
  const events = dashjs.MediaPlayer.events;
  const { note, watch, take, held, dropped, hooks } = window.__testbed;
  const ladder = () => player.getRepresentationsByType("video").slice().sort((a, b) => a.bandwidth - b.bandwidth);
  // The rung may be of a period that has not begun, and so not in the ladder.
  const place = (rung) => rung.mediaInfo.bitrateList.filter((other) => other.bandwidth < rung.bandwidth).length;
  const pinned = [];
  const describe = (rung) => ({
    rung: pinned[rung.adaptation.period.index] ?? place(rung),
    bps: rung.bandwidth || 0,
    width: rung.width || 0,
    height: rung.height || 0,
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
  if (maxBufferS !== null) for (const name of TARGETS) streaming.buffer[name] = maxBufferS;
  if (live) {
    streaming.delay = { liveDelay: live.latencyS };
    streaming.liveCatchup = { enabled: true, maxDrift: live.jumpS, playbackRate: { min: 1 - live.speed, max: live.speed - 1 } };
  }
  hooks.ownLatency = () => player.isReady() && player.getActiveStream() && player.isDynamic() && player.getCurrentLiveLatency();
  if (abr === "bola") {
    const others = ["throughputRule", "insufficientBufferRule", "switchHistoryRule", "abandonRequestsRule"];
    streaming.abr = { rules: Object.fromEntries(others.map((name) => [name, { active: false }])) };
  } else if (abr === "fixed") {
    streaming.abr = { autoSwitchBitrate: { video: false, audio: false } };
    streaming.buffer.fastSwitchEnabled = false;
    player.addResponseInterceptor(pinning);
  }
  player.updateSettings({ streaming, debug: { logLevel: 0 } });

  // With one rung left in each period of the manifest, nothing can move it.
  async function pinning(response) {
    if (response.request.customData?.request?.type !== "MPD" || typeof response.data !== "string") return response;
    const manifest = new DOMParser().parseFromString(response.data, "application/xml");
    const told = (rung, name) => rung.getAttribute(name) ?? rung.parentNode.getAttribute(name) ?? "";
    const number = (rung, name) => Number(told(rung, name)) || 0;
    const isVideo = (rung) => /^video/.test(told(rung, "contentType") || told(rung, "mimeType"));
    const plays = (rung) =>
      MediaSource.isTypeSupported(`${told(rung, "mimeType")}; codecs="${told(rung, "codecs")}"`) &&
      !rung.parentNode.querySelector('[schemeIdUri$="trickmode"]');
    const family = (rung) => told(rung, "codecs").slice(0, 3) + told(rung.parentNode.querySelector("Role") ?? rung, "value");
    for (const [index, period] of manifest.querySelectorAll("Period").entries()) {
      const all = [...period.querySelectorAll("Representation")].filter(isVideo);
      const rungs = all.filter(plays).filter((rung, _, [first]) => family(rung) === family(first));
      if (!rungs.length) continue;
      const best = rungs.sort((a, b) => number(a, "bandwidth") - number(b, "bandwidth")).at(-1);
      const [pictures, seconds = 1] = told(best, "frameRate").split("/").map(Number);
      offer({
        rung: rungs.length - 1,
        bps: number(best, "bandwidth"),
        width: number(best, "width"),
        height: number(best, "height"),
        fps: pictures / seconds || 0,
        codecs: told(best, "codecs"),
      });
      pinned[index] = await window.pin(rungs.map((rung) => [number(rung, "bandwidth"), number(rung, "height")]));
      for (const rung of all.filter((other) => other !== rungs[pinned[index]])) {
        (rung.parentNode.querySelectorAll("Representation").length > 1 ? rung : rung.parentNode).remove();
      }
    }
    if (manifest.querySelector("parsererror")) note("remark", { about: "unpinned" });
    return pinned.length ? { ...response, data: new XMLSerializer().serializeToString(manifest) } : response;
  }

  // A rounded duration can promise one segment too many. dash.js would give up, so it gets an empty box instead.
  const missing = new Set();
  player.addResponseInterceptor(async (response) => {
    const request = response.request.customData?.request;
    if (response.status !== 404 || request?.type !== "MediaSegment" || !request.index || player.isDynamic()) return response;
    const { start, duration } = request.representation.adaptation.period;
    if (request.startTime + request.duration < start + duration - 0.002) return response;
    missing.add(request.url);
    note("remark", { about: "short" });
    return { ...response, status: 200, data: new TextEncoder().encode("\0\0\0\bfree").buffer };
  });

  // dash.js stops loading a segment short of its target, and waits for no more than that. So until play starts, the
  // target is raised to have room for `bufferS`.
  const usual = Object.fromEntries(TARGETS.map((name) => [name, player.getSettings().streaming.buffer[name]]));
  const aim = (leastS) => {
    const buffer = Object.fromEntries(TARGETS.map((name) => [name, Math.max(leastS, usual[name])]));
    player.updateSettings({ streaming: { buffer } });
  };
  if (bufferS !== null) aim(bufferS);
  video.addEventListener("playing", () => aim(0), { once: true });

  // If the segments run out before play has begun, dash.js takes that for a gap at the start, and seeks to the end.
  const fixSeeks = (enableSeekFix) => player.updateSettings({ streaming: { gaps: { enableSeekFix } } });
  player.on(events.FRAGMENT_LOADING_COMPLETED, ({ request }) => {
    if (request.type === "MediaSegment" && request.index > 0 && !video.played.length && !player.isDynamic()) fixSeeks(false);
  });
  video.addEventListener("playing", () => setTimeout(fixSeeks, 1000, true), { once: true });

  const starts = new Map();
  const segments = new Map();
  let kept = 0;
  // The bytes without their framing and, if they are to be looked into, the number by which `bytesOf` gives them.
  const keep = (request, bytes) => {
    const view = new DataView(bytes);
    let sampleBytes = 0;
    for (let at = 0; at + 8 <= bytes.byteLength && view.getUint32(at) >= 8; at += view.getUint32(at)) {
      if (view.getUint32(at + 4) === MDAT) sampleBytes += view.getUint32(at) - 8;
    }
    if (inspect) segments.set(++kept, new Blob([starts.get(request.representation.id) ?? "", bytes]));
    return { sampleBytes, kept };
  };
  window.bytesOf = (number) =>
    new Promise((resolve) => {
      const reader = new FileReader();
      reader.onload = () => resolve(reader.result.split(",")[1]);
      reader.readAsDataURL(segments.get(number));
      segments.delete(number);
    });

  const fetched = ({ request, response, error }) => {
    const media = request.type === "MediaSegment";
    const time = (date) => (date ? date.getTime() / 1000 : null);
    const whole = Boolean(response) && !error && !missing.has(request.url);
    const filmed = whole && request.mediaType === "video";
    if (filmed && !media && inspect) starts.set(request.representation.id, new Blob([response]));
    note("request", {
      track: media ? request.mediaType : request.type === "InitializationSegment" ? "init" : "index",
      // A study's addresses hold the subject's token.
      url: request.url.replace(/^.*\/s\/[\w-]+\/\d+\/live\//, ""),
      span: request.range ? request.range.split("-").map(Number) : null,
      began: time(request.startDate),
      // Of a short one that came all at once, it gives the start instead.
      firstByte: request.firstByteDate > request.startDate ? time(request.firstByteDate) : null,
      whole,
      missing: missing.has(request.url),
      // Of one that came in chunks, the response is only the rest.
      bytes: (whole && response.byteLength) || request.bytesLoaded || 0,
      ...(media && filmed && !player.isDynamic()
        ? { mediaS: request.startTime, durationS: request.duration, ...describe(request.representation), ...keep(request, response) }
        : {}),
    });
  };
  player.on(events.FRAGMENT_LOADING_COMPLETED, fetched);
  player.on(events.FRAGMENT_LOADING_ABANDONED, fetched);
  player.on(events.FRAGMENT_LOADING_STARTED, ({ request }) => {
    if (request.type !== "MediaSegment" || request.mediaType !== "video") return;
    const rates = ladder().map((rung) => rung.bandwidth);
    offer(describe(ladder().at(-1)));
    if (player.getTracksFor("video").length > 1) note("remark", { about: "sets" });
    if (bufferS !== null && !video.played.length) {
      aim(bufferS + request.duration + 0.1);
      if (maxBufferS !== null && Math.ceil(bufferS / request.duration) * request.duration > maxBufferS) note("remark", { about: "room" });
    }
    note("asked", { mediaS: request.startTime, durationS: request.duration, rates, ...describe(request.representation) });
  });

  // dash.js does not say which errors are fatal. It plays on without a clock server, remote elements or subtitles.
  const { errors } = dashjs.MediaPlayer;
  const SURVIVED = [
    errors.TIME_SYNC_FAILED_ERROR_CODE,
    errors.TIMED_TEXT_ERROR_ID_PARSE_CODE,
    errors.XLINK_LOADER_LOADING_FAILURE_ERROR_CODE,
    errors.DOWNLOAD_ERROR_ID_XLINK_CODE,
  ];
  const SEGMENT_ERRORS = [errors.DOWNLOAD_ERROR_ID_CONTENT_CODE, errors.DOWNLOAD_ERROR_ID_INITIALIZATION_CODE];
  const FAILOVER_MS = 250;
  const loads = { video: 0, audio: 0 };
  player.on(events.FRAGMENT_LOADING_STARTED, ({ request }) => {
    if (request.mediaType in loads) loads[request.mediaType] += 1;
  });
  player.on(events.ERROR, ({ error }) => {
    const cause = String(error.message).replaceAll(location.href, "");
    const track = error.data?.request?.mediaType;
    const isOfText = error.code === errors.MEDIASOURCE_TYPE_UNSUPPORTED_CODE && cause.endsWith("text");
    if (SURVIVED.includes(error.code) || isOfText || ["text", "image"].includes(track)) return;
    const details = { cause, network: !error.data?.response?.status && /not available|imeout/.test(cause) };
    if (!SEGMENT_ERRORS.includes(error.code)) {
      note("error", details);
      return;
    }
    // If the manifest has another BaseURL, it asks there at once.
    const loadsBefore = loads[track];
    const atMs = performance.now();
    setTimeout(() => loads[track] === loadsBefore && note("error", details, atMs), FAILOVER_MS);
  });

  // dash.js would wait for ever for a `bufferS` that is longer than the film.
  const starter = setInterval(() => {
    if (bufferS === null || !video.paused) clearInterval(starter);
    else if (video.buffered.length && held(video, video.buffered.start(0)).allThere) player.play();
  }, 50);
  // When the sound has run ahead of a starved video to the very end, dash.js seeks there, and may never finish.
  // The position that is noted is the last frame's, so that an end which was never shown is not taken for one.
  // The one frame that a seek puts up does not count.
  const POLLS_AT_END = 11;
  let shownS = 0;
  let lastS = 0;
  video.requestVideoFrameCallback(function presented(_, { mediaTime }) {
    if (mediaTime > lastS && mediaTime <= lastS + 1) shownS = mediaTime;
    lastS = mediaTime;
    video.requestVideoFrameCallback(presented);
  });
  let pollsAtEnd = 0;
  const ender = setInterval(() => {
    pollsAtEnd = video.currentTime >= video.duration - 0.15 ? pollsAtEnd + 1 : 0;
    if (!video.isConnected) {
      clearInterval(ender);
    } else if (pollsAtEnd === POLLS_AT_END) {
      note("ended", { positionS: shownS, durationS: video.duration, dropped: dropped(video) });
    }
  }, 500);
  window.cap = (kbps) => player.updateSettings({ streaming: { abr: { maxBitrate: { video: kbps ?? -1 } } } });
  // A study's page plays one video after another.
  take();
  note("start");
  watch(video);
  player.initialize(video, url, true);
  return player;
};
