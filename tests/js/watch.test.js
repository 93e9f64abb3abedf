// watch.js in a page that is only as much of a browser as it needs.
const assert = require("node:assert/strict");
const { test } = require("node:test");
const { load } = require("./support.js");

class Target {
  listeners = [];
  addEventListener(name, listener) {
    this.listeners.push([name, listener]);
  }
  fire(name, isTrusted = true, target = this) {
    for (const [heard, listener] of this.listeners) if (heard === name) listener({ isTrusted, target });
  }
}

function openPage({ selector = null } = {}) {
  class HTMLMediaElement extends Target {
    position = 0;
    get currentTime() {
      return this.position;
    }
    set currentTime(value) {
      this.position = value;
    }
    play() {
      this.paused = false;
      return "played";
    }
    pause() {
      this.paused = true;
    }
  }
  class HTMLVideoElement extends HTMLMediaElement {
    paused = true;
    playbackRate = 1;
    duration = 60;
    currentSrc = "http://server/film.mp4";
    isConnected = true;
    isVisible = true;
    played = { length: 0 };
    buffered = { length: 2, start: (range) => [0, 30][range], end: (range) => [10, 60][range] };
    requestVideoFrameCallback(callback) {
      this.callback = callback;
    }
    present(mediaTime) {
      this.callback(0, { mediaTime, presentedFrames: 1, width: 640, height: 360, expectedDisplayTime: 2500 });
    }
    getVideoPlaybackQuality = () => ({ droppedVideoFrames: 0 });
    getBoundingClientRect = () => ({ x: 0, y: 0, width: 320, height: 180 });
    checkVisibility = () => this.isVisible;
    getAttribute = () => this.src;
    closest = (wanted) => wanted === this.id;
    getRootNode = () => ({});
    scrollIntoView() {}
  }
  const events = new Target();
  const elements = [];
  const sent = [];
  let poll = null;
  const window = load(["watch.js"], {
    HTMLMediaElement,
    HTMLVideoElement,
    Element: class {
      attachShadow() {}
    },
    MediaStream: class {},
    document: { getElementsByTagName: () => elements, querySelectorAll: () => elements },
    performance: { now: () => 2000, timeOrigin: 1_000_000 },
    setInterval: (work) => {
      poll = work;
    },
    setTimeout,
    navigator: { userActivation: { isActive: true } },
    addEventListener: events.addEventListener.bind(events),
    scrollX: 0,
    scrollY: 0,
  });
  window.__testbed.discover(selector, (text) => sent.push(...JSON.parse(text)));

  // Returns the notes of these kinds since the last call.
  function notes(...kinds) {
    poll();
    return sent.splice(0).filter((note) => kinds.includes(note.kind));
  }
  function addVideo(properties = {}) {
    const video = Object.assign(new HTMLVideoElement(), properties);
    elements.push(video);
    events.fire("loadstart", true, video);
    return video;
  }
  return { events, elements, sent, notes, addVideo, HTMLVideoElement };
}

const kindsOf = (notes) => notes.map((note) => note.kind);

test("a frame is noted at its display time, with its size and what is buffered behind it", () => {
  const page = openPage();
  page.addVideo({ paused: false }).present(4);
  const [frame] = page.notes("picture");
  const { at, mediaS, width, aheadS, allThere, halted, area } = frame;
  assert.deepEqual([at, mediaS, width, aheadS, allThere, halted, area], [1002.5, 4, 640, 6, false, false, 57600]);
});

test("the frames of a hidden, paused or crawling video say so", () => {
  const page = openPage();
  page.addVideo({ paused: false, isVisible: false }).present(40);
  page.addVideo({ paused: true }).present(40);
  page.addVideo({ paused: false, playbackRate: 0.25 }).present(40);
  const found = page.notes("picture").map(({ area, halted, allThere }) => [area, halted, allThere]);
  assert.deepEqual(found, [
    [0, false, true],
    [57600, true, true],
    [57600, true, true],
  ]);
});

test("an error is noted with its words, and the pause and play that follow it are not", () => {
  const page = openPage();
  const video = page.addVideo();
  video.error = { code: 3, message: "x".repeat(30000) };
  for (const name of ["error", "pause", "play"]) video.fire(name);
  const notes = page.notes("fault", "pause", "play");
  assert.deepEqual([kindsOf(notes), notes[0].code, notes[0].text.length], [["fault"], 3, 20000]);
});

test("an event that the page itself sends is not believed", () => {
  const page = openPage();
  page.addVideo().fire("ended", false);
  page.events.fire("pointerdown", false);
  page.events.fire("click", false);
  assert.deepEqual(page.notes("ended", "input"), []);
});

test("a speed of 0 is a pause, and a slight change of speed is nothing", () => {
  const page = openPage();
  const video = page.addVideo({ paused: false });
  for (const speed of [1.05, 0, 0, 1, 0.9]) {
    video.playbackRate = speed;
    video.fire("ratechange");
  }
  assert.deepEqual(kindsOf(page.notes("play", "pause")), ["play", "pause", "play"]);
});

test("the script's clicks and calls are sent at once, and the page's own calls are not the viewer's", () => {
  const page = openPage();
  const video = page.addVideo();
  assert.equal(video.play(), "played");
  video.pause();
  video.currentTime = 20;
  assert.deepEqual([page.sent, video.currentTime], [[], 20]);

  page.events.fire("keydown");
  (function UtilityScript() {
    video.currentTime = 30;
  })();
  assert.deepEqual(kindsOf(page.sent), ["input", "input"]);
});

test("a pause that no call explains is the viewer's only if the video has the browser's controls", () => {
  const page = openPage();
  const own = page.addVideo({ controls: true, paused: false });
  own.pause();
  own.fire("pause");
  page.addVideo({ controls: false }).fire("pause");
  assert.deepEqual(page.sent, []);
  page.addVideo({ controls: true }).fire("pause");
  assert.deepEqual(kindsOf(page.sent), ["input"]);
});

test("emptying the source is neither a request to play nor an error", () => {
  const page = openPage();
  const video = page.addVideo({ src: "", currentSrc: "", autoplay: true, error: { code: 4, message: "Empty src" } });
  for (const name of ["emptied", "loadstart", "error"]) video.fire(name);
  assert.deepEqual(kindsOf(page.notes("gone", "play", "fault")), ["gone"]);
});

test("a video that never loads anything is found, and the selector is applied", () => {
  const page = openPage({ selector: "#main" });
  page.elements.push(Object.assign(new page.HTMLVideoElement(), { id: "#main", currentSrc: "" }));
  page.elements.push(new page.HTMLVideoElement());
  assert.deepEqual(
    page.notes("poll").map((note) => note.selected),
    [true, false],
  );
});

test("a flood of events is cut and noted once, and frames still pass", () => {
  const page = openPage();
  const video = page.addVideo();
  for (let count = 0; count < 10_000; count++) video.fire("seeking");
  video.present(1);
  const kinds = kindsOf(page.notes("seeking", "limit", "picture"));
  assert.deepEqual(kinds, [...Array(100).fill("seeking"), "limit", "picture"]);
});

test("a page with too many videos says so", () => {
  const page = openPage();
  for (let count = 0; count < 201; count++) page.addVideo();
  const notes = page.notes("poll", "limit");
  assert.equal(notes.filter((note) => note.kind === "poll").length, 200);
  assert.equal(notes.find((note) => note.kind === "limit").about, "videos");
});

test("leaving the page takes its videos with it", () => {
  const page = openPage();
  page.addVideo();
  page.events.fire("pagehide");
  assert.deepEqual(kindsOf(page.sent), ["gone", "poll"]);
});
