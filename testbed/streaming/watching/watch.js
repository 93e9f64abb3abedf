// Notes what a page's videos present, whatever plays them. Times are Unix seconds. It changes nothing that they do.
(() => {
  if (window.__testbed) return;
  const MOST_VIDEOS = 50;
  // A page may replace these later.
  const now = performance.now.bind(performance);
  const every = setInterval.bind(window);
  const frameId = Math.random().toString(36).slice(2, 10);
  const notes = [];
  const videos = new Map();
  const hooks = {};
  let count = 0;
  let selector = null;
  const note = (kind, details = {}, at = now()) => notes.push({ kind, at: (performance.timeOrigin + at) / 1000, ...details });

  const ahead = ({ buffered }, position) => {
    for (let n = 0; n < buffered.length; n++) {
      if (buffered.start(n) <= position + 0.2 && position <= buffered.end(n)) return buffered.end(n) - position;
    }
    return 0;
  };
  const held = (video, position = video.currentTime) => {
    const aheadS = ahead(video, position);
    return { aheadS, allThere: position + aheadS >= video.duration - 0.001 };
  };
  const dropped = (video) => video.getVideoPlaybackQuality().droppedVideoFrames;
  const area = (video) => {
    const { width, height } = video.getBoundingClientRect();
    return getComputedStyle(video).visibility === "hidden" ? 0 : Math.round(width * height);
  };
  const isSelected = (video) => {
    for (let node = video; node; node = node.getRootNode().host) if (node.closest(selector)) return true;
    return false;
  };
  const isWanted = (video) => selector === null || isSelected(video);

  function watch(video) {
    if (!(video instanceof HTMLVideoElement) || videos.has(video) || videos.size >= MOST_VIDEOS) return;
    const id = `${frameId}-${++count}`;
    const tell = (kind, details, at) => note(kind, { video: id, ...details }, at);
    const on = (name, listener) => video.addEventListener(name, listener, true);
    const halts = () => video.paused || !video.playbackRate;
    const turned = () => tell(video.ended ? "ended" : halts() ? "pause" : "play", { ...held(video), dropped: dropped(video) });
    let source = null;
    const presented = (_, frame) => {
      video.requestVideoFrameCallback(presented);
      if (frame.rtpTimestamp !== undefined) return hooks.onCallPicture?.(video, frame, tell);
      // A page's own camera or canvas has not crossed the link.
      if (video.srcObject instanceof MediaStream) return;
      // The first picture is put up while the player still buffers, and is not yet play.
      if (halts() || !video.played.length) return;
      if (source !== video.currentSrc) tell("source", { source: (source = video.currentSrc).slice(0, 200) });
      const { mediaTime: mediaS, presentedFrames: number, width, height } = frame;
      const decoding = { bytes: video.webkitVideoDecodedByteCount ?? 0, decoded: video.webkitDecodedFrameCount ?? 0 };
      const details = { mediaS, number, width, height, dropped: dropped(video), ...decoding, ...held(video, mediaS) };
      tell("picture", details, frame.expectedDisplayTime);
    };
    videos.set(video, tell);
    video.requestVideoFrameCallback(presented);
    for (const name of ["play", "pause", "ratechange", "ended"]) on(name, turned);
    on("waiting", () => tell("waiting", held(video)));
    on("seeking", () => tell("seeking"));
    on("emptied", () => tell("gone"));
    on("loadstart", () => video.autoplay && tell("play", held(video)));
    if (!video.paused || video.autoplay) tell("play", held(video));
  }

  // Gives the notes so far. The last say how each video stands.
  function take() {
    for (const [video, tell] of videos) {
      const { paused, readyState, error, currentSrc } = video;
      const standing = { levelS: ahead(video, video.currentTime), dropped: dropped(video), area: area(video), paused, readyState };
      const fault = error && { code: error.code, text: error.message.slice(0, 300) };
      const address = currentSrc.startsWith("http") ? currentSrc.slice(0, 300) : "";
      const pace = { speed: video.playbackRate, ownLatencyS: hooks.ownLatency?.() || null };
      tell("poll", { ...standing, ...pace, fault, address, selected: isWanted(video), local: video.srcObject instanceof MediaStream });
      if (!video.isConnected && paused) videos.delete(video);
    }
    return notes.splice(0);
  }

  // Chromium counts the pictures of a video that is off the screen as dropped.
  const scrolled = new WeakSet();
  function bringIntoView() {
    const playing = [...videos.keys()].filter((video) => !video.paused && isWanted(video));
    const [largest] = playing.sort((a, b) => area(b) - area(a));
    if (!largest || scrolled.has(largest)) return;
    scrolled.add(largest);
    largest.scrollIntoView({ block: "nearest", inline: "nearest", behavior: "instant" });
  }

  // Finds the videos of this frame, in its shadow roots too, and sends the notes twice a second.
  function discover(chosen, send) {
    selector = chosen;
    const listen = (root) => {
      for (const name of ["loadstart", "play", "timeupdate"]) root.addEventListener(name, (event) => watch(event.target), true);
    };
    const search = (root) => {
      for (const element of root.querySelectorAll("*")) {
        watch(element);
        if (element.shadowRoot) for (const step of [listen, search]) step(element.shadowRoot);
      }
    };
    const { attachShadow } = Element.prototype;
    Element.prototype.attachShadow = function (...words) {
      const root = attachShadow.apply(this, words);
      listen(root);
      return root;
    };
    const { play } = HTMLMediaElement.prototype;
    HTMLMediaElement.prototype.play = function (...words) {
      watch(this);
      return play.apply(this, words);
    };
    const flush = () => {
      const taken = take();
      if (taken.length) send(JSON.stringify(taken));
    };
    listen(window);
    addEventListener("DOMContentLoaded", () => search(document));
    addEventListener("pagehide", () => {
      for (const tell of videos.values()) tell("gone");
      flush();
    });
    every(() => {
      bringIntoView();
      flush();
    }, 500);
  }

  Object.defineProperty(window, "__testbed", { value: { note, watch, take, discover, held, dropped, area, isWanted, hooks } });
})();
