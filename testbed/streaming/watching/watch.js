// Notes what a page's videos present and do, whatever plays them. It changes nothing that they do.
// It only observes: video_log.py and timeline.py decide what the notes mean. Times are Unix seconds.
(() => {
  if (window.__testbed) return;
  const MOST_VIDEOS = 200;
  // For each video, and for the viewer's input, between two polls. Frames are never left out.
  const MOST_EVENTS = 100;
  const POLL_MS = 500;
  const LEAVING_MS = 20;
  const MOST_LEAVING_MS = 30000;
  // A video that runs slower than this is not playing.
  const LEAST_SPEED = 0.5;
  // A video that is narrower or lower than this, in CSS pixels, cannot be seen.
  const LEAST_SIDE = 8;
  // Playwright runs the code of `page.evaluate` under these names.
  const SCRIPT_FRAME = /UtilityScript|eval at evaluate/;

  // A page may replace these later.
  const now = performance.now.bind(performance);
  const every = setInterval.bind(window);
  const later = setTimeout.bind(window);
  const stringify = JSON.stringify;

  const frameId = Math.random().toString(36).slice(2, 10);
  const notes = [];
  const videos = new Map();
  const eventCounts = new Map();
  const hooks = {};
  let videoCount = 0;
  let selector = null;
  let send = null;
  // For each video, the events that the page's own calls are about to cause.
  const expectedEvents = new WeakMap();

  function note(kind, details = {}, atMs = now()) {
    notes.push({ kind, at: (performance.timeOrigin + atMs) / 1000, ...details });
  }

  // Whether one more event of this owner may be noted. The first that may not is noted as a flood.
  function hasRoom(owner) {
    const count = (eventCounts.get(owner) ?? 0) + 1;
    eventCounts.set(owner, count);
    if (count === MOST_EVENTS + 1) note("limit", { about: "events" });
    return count <= MOST_EVENTS;
  }

  function secondsAhead({ buffered }, position) {
    for (let range = 0; range < buffered.length; range++) {
      const holdsIt = buffered.start(range) <= position + 0.2 && position <= buffered.end(range);
      if (holdsIt) return buffered.end(range) - position;
    }
    return 0;
  }

  // How much media is buffered from this position on, and whether that is all the rest.
  function held(video, position = video.currentTime) {
    const aheadS = secondsAhead(video, position);
    return { aheadS, allThere: position + aheadS >= video.duration - 0.001 };
  }

  function place(video) {
    const durationS = Number.isFinite(video.duration) ? video.duration : null;
    return { positionS: video.currentTime, durationS, loops: video.loop, ...held(video) };
  }

  const dropped = (video) => video.getVideoPlaybackQuality().droppedVideoFrames;
  const isHalted = (video) => video.paused || video.playbackRate < LEAST_SPEED;

  // In CSS pixels. It is 0 for a video that cannot be seen.
  function area(video) {
    for (const element of [video, ...framesAround()]) {
      if (element.checkVisibility?.({ opacityProperty: true, visibilityProperty: true }) === false) return 0;
    }
    const { width, height } = video.getBoundingClientRect();
    return Math.min(width, height) < LEAST_SIDE ? 0 : Math.round(width * height);
  }

  // The iframe elements that hold this document, from the inside out, as far as they are of its origin.
  function framesAround() {
    const frames = [];
    for (let inner = window; inner.frameElement; inner = inner.parent) frames.push(inner.frameElement);
    return frames;
  }

  // In the top document. It is null in a frame of another origin, which cannot see where it lies.
  function centre(video) {
    const frames = framesAround();
    const outermost = frames.length ? frames.at(-1).ownerDocument.defaultView : window;
    if (outermost.parent && outermost.parent !== outermost) return null;
    const box = video.getBoundingClientRect();
    let x = outermost.scrollX + box.x + box.width / 2;
    let y = outermost.scrollY + box.y + box.height / 2;
    for (const frame of frames) {
      x += frame.getBoundingClientRect().x;
      y += frame.getBoundingClientRect().y;
    }
    return [Math.round(x), Math.round(y)];
  }

  function isWanted(video) {
    if (selector === null) return true;
    for (let node = video; node; node = node.getRootNode().host) {
      if (node.closest(selector)) return true;
    }
    return false;
  }

  function noteInput() {
    if (!send || !hasRoom("input")) return;
    // It goes at once, since a click may lead to another page or act on another frame.
    note("input");
    send(stringify(notes.splice(-1)));
  }

  function expectEvent(video, name) {
    if (!expectedEvents.has(video)) expectedEvents.set(video, new Set());
    expectedEvents.get(video).add(name);
  }

  // The browser's own controls keep their clicks from the page. They show as an event that no call explains.
  function noteControls(video, name) {
    const wasCalled = expectedEvents.get(video)?.delete(name);
    const isAutomatic = video.ended || video.error || (video.autoplay && !video.played.length);
    const isLoop = name === "seeking" && video.loop && video.currentTime === 0;
    const mayBeViewers = video.controls && video.isConnected && navigator.userActivation?.isActive;
    if (mayBeViewers && !wasCalled && !isAutomatic && !isLoop) noteInput();
  }

  function watchFrames(video, tell) {
    let source = null;
    function presented(_, frame) {
      video.requestVideoFrameCallback(presented);
      if (frame.rtpTimestamp !== undefined) {
        hooks.onCallPicture?.(video, frame, tell);
        return;
      }
      // A page's own camera or canvas has not crossed the link.
      if (video.srcObject instanceof MediaStream) return;
      if (source !== video.currentSrc) {
        source = video.currentSrc;
        tell("source", { source: source.slice(0, 200) });
      }
      const details = {
        mediaS: frame.mediaTime,
        number: frame.presentedFrames,
        width: frame.width,
        height: frame.height,
        dropped: dropped(video),
        bytes: video.webkitVideoDecodedByteCount ?? 0,
        decoded: video.webkitDecodedFrameCount ?? 0,
        halted: isHalted(video),
        area: area(video),
        ...held(video, frame.mediaTime),
      };
      tell("picture", details, frame.expectedDisplayTime);
    }
    video.addEventListener("emptied", () => (source = null), true);
    video.requestVideoFrameCallback(presented);
  }

  function watchEvents(video, tellEvent) {
    // Players send events of their own under these names, which say nothing of the element.
    function on(name, listener) {
      video.addEventListener(name, (event) => event.isTrusted && listener(), true);
    }
    // Setting `src` to nothing is how many pages let go of a video. It fails, but that is no attempt to play.
    const isCleared = () => video.getAttribute("src") === "";
    for (const name of ["play", "pause", "seeking"]) on(name, () => noteControls(video, name));
    let speed = video.playbackRate;
    on("play", () => video.error || tellEvent("play"));
    on("pause", () => video.ended || video.error || tellEvent("pause"));
    on("ratechange", () => {
      const wasStopped = speed < LEAST_SPEED;
      speed = video.playbackRate;
      if (!video.paused && wasStopped !== speed < LEAST_SPEED) tellEvent(wasStopped ? "play" : "pause");
    });
    on("loadstart", () => video.autoplay && !isCleared() && tellEvent("play"));
    on("emptied", () => tellEvent("gone"));
    on("error", () => {
      if (!video.error || isCleared()) return;
      // This only bounds the note. The text is redacted before it is cut to the length of a message.
      tellEvent("fault", { code: video.error.code, text: video.error.message.slice(0, 20000) });
    });
    for (const name of ["waiting", "seeking", "ended", "durationchange"]) on(name, () => tellEvent(name));
    if (!video.paused || (video.autoplay && video.currentSrc)) tellEvent("play");
  }

  function watch(video) {
    if (!(video instanceof HTMLVideoElement) || videos.has(video)) return;
    if (videos.size >= MOST_VIDEOS) {
      if (hasRoom("videos")) note("limit", { about: "videos" });
      return;
    }
    const id = `${frameId}-${++videoCount}`;
    const tell = (kind, details, atMs) => note(kind, { video: id, ...details }, atMs);
    function tellEvent(kind, details = {}) {
      if (hasRoom(id)) tell(kind, { ...place(video), dropped: dropped(video), ...details });
    }
    videos.set(video, { tell, tellEvent });
    watchFrames(video, tell);
    watchEvents(video, tellEvent);
  }

  function standing(video) {
    const { paused, readyState, currentSrc, muted, autoplay, controls } = video;
    return {
      ...place(video),
      levelS: secondsAhead(video, video.currentTime),
      dropped: dropped(video),
      area: area(video),
      centre: centre(video),
      paused,
      muted,
      autoplay,
      controls,
      readyState,
      hasSource: video.networkState === video.NETWORK_IDLE || video.networkState === video.NETWORK_LOADING,
      speed: video.playbackRate,
      ownLatencyS: hooks.ownLatency?.() || null,
      address: currentSrc.startsWith("http") ? currentSrc.slice(0, 300) : "",
      selected: isWanted(video),
      local: video.srcObject instanceof MediaStream,
    };
  }

  // Gives the notes so far. The last say how each video stands.
  function take() {
    for (const [video, { tell }] of videos) {
      tell("poll", standing(video));
      if (!video.isConnected && video.paused) videos.delete(video);
    }
    eventCounts.clear();
    return notes.splice(0);
  }

  // Chromium counts the frames of a video that is off the screen as dropped.
  const scrolled = new WeakSet();
  function bringIntoView() {
    const playing = [...videos.keys()].filter((video) => !video.paused && isWanted(video));
    const [largest] = playing.sort((a, b) => area(b) - area(a));
    if (!largest || scrolled.has(largest)) return;
    scrolled.add(largest);
    largest.scrollIntoView({ block: "nearest", inline: "nearest", behavior: "instant" });
  }

  // Calls `first(self)` before each call of a method or a setter.
  function before(prototype, name, part, first) {
    const descriptor = Object.getOwnPropertyDescriptor(prototype, name);
    const native = descriptor[part];
    descriptor[part] = function (...values) {
      first(this);
      return native.apply(this, values);
    };
    Object.defineProperty(prototype, name, descriptor);
  }

  function isCalledByScript() {
    const limit = Error.stackTraceLimit;
    Error.stackTraceLimit = 100;
    const { stack } = new Error();
    Error.stackTraceLimit = limit;
    return SCRIPT_FRAME.test(stack);
  }

  // The viewer is the scenario's script: its clicks and key presses, and what it calls through `page.evaluate`.
  function watchViewer() {
    for (const name of ["pointerdown", "pointerup", "keydown"]) {
      window.addEventListener(name, (event) => event.isTrusted && noteInput(), true);
    }
    window.addEventListener("click", (event) => !event.isTrusted && isCalledByScript() && noteInput(), true);
    const { prototype } = HTMLMediaElement;
    function called(video, event) {
      if (event) expectEvent(video, event);
      if (isCalledByScript()) noteInput();
    }
    before(prototype, "play", "value", (video) => called(video, video.paused && "play"));
    before(prototype, "pause", "value", (video) => called(video, !video.paused && "pause"));
    before(prototype, "currentTime", "set", (video) => called(video, "seeking"));
  }

  // Finds the videos of this frame, in its shadow roots too.
  function findVideos() {
    function listen(root) {
      for (const name of ["loadstart", "play", "timeupdate"]) {
        root.addEventListener(name, (event) => watch(event.target), true);
      }
    }
    function search(root) {
      for (const element of root.querySelectorAll("*")) {
        watch(element);
        if (element.shadowRoot) {
          listen(element.shadowRoot);
          search(element.shadowRoot);
        }
      }
    }
    const { attachShadow } = Element.prototype;
    Element.prototype.attachShadow = function (...values) {
      const root = attachShadow.apply(this, values);
      listen(root);
      return root;
    };
    before(HTMLMediaElement.prototype, "play", "value", watch);
    // On a video that has not begun, this cancels its autoplay and sends no event.
    before(HTMLMediaElement.prototype, "pause", "value", (video) => {
      if (video.paused && video.autoplay && !video.played.length) videos.get(video)?.tellEvent("pause");
    });
    listen(window);
    window.addEventListener("DOMContentLoaded", () => {
      search(document);
      if (window === window.top) note("loaded");
    });
  }

  // Watches all videos of this frame, and sends the notes twice a second.
  function discover(chosen, sender) {
    send = sender;
    selector = chosen;
    function flush() {
      const taken = take();
      if (taken.length) send(stringify(taken));
    }
    findVideos();
    watchViewer();
    // What is sent as a page unloads may be lost, so from the first sign of that, notes go as they come.
    window.addEventListener("beforeunload", () => {
      const timer = every(() => notes.length && send(stringify(notes.splice(0))), LEAVING_MS);
      later(() => clearInterval(timer), MOST_LEAVING_MS);
      flush();
    });
    window.addEventListener("pagehide", () => {
      for (const { tellEvent } of videos.values()) tellEvent("gone");
      flush();
    });
    every(() => {
      // A video that never loads anything sends no event.
      for (const video of document.getElementsByTagName("video")) watch(video);
      bringIntoView();
      if (window === window.top) note("alive");
      flush();
    }, POLL_MS);
  }

  const value = { note, watch, take, discover, held, dropped, area, isWanted, hooks };
  Object.defineProperty(window, "__testbed", { value });
})();
