// Which of its library's errors each shipped player's script notes. The libraries are stand-ins with their constants.
const assert = require("node:assert/strict");
const { test } = require("node:test");
const { load } = require("./support.js");

const OPTIONS = { url: "http://server/film", abr: "default", bufferS: null, maxBufferS: null, live: null, soundBps: 0 };

// A player whose other methods do nothing.
function standIn(methods = {}) {
  const listeners = [];
  const on = (name, listener) => listeners.push({ name, listener });
  const emit = (name, ...values) => {
    for (const entry of listeners) if (entry.name === name) entry.listener(...values);
  };
  return new Proxy({ on, addEventListener: on, emit, ...methods }, { get: (own, name) => own[name] ?? (() => {}) });
}

function page(script, library) {
  const notes = [];
  const timeouts = [];
  const intervals = [];
  const frameCallbacks = [];
  const video = {
    isConnected: true,
    played: [],
    currentTime: 0,
    duration: 60,
    addEventListener() {},
    requestVideoFrameCallback: (callback) => frameCallbacks.push(callback),
  };
  const note = (kind, details) => notes.push({ kind, ...details });
  const window = load([script], {
    __testbed: { note, watch() {}, take() {}, dropped: () => 0, hooks: {} },
    document: { querySelector: () => video },
    location: { href: "http://page/" },
    setTimeout: (callback) => timeouts.push(callback),
    setInterval: (callback) => intervals.push(callback),
    clearInterval() {},
    ...library,
  });
  return {
    video,
    started: window.watch(OPTIONS),
    present: (mediaTime) => frameCallbacks.shift()(0, { mediaTime }),
    poll() {
      for (const callback of intervals) callback();
    },
    noted(kind) {
      for (const callback of timeouts.splice(0)) callback();
      return notes.filter((said) => said.kind === kind);
    },
  };
}

function dashPage() {
  const player = standIn({ getSettings: () => ({ streaming: { buffer: {} } }) });
  const MediaPlayer = () => ({ create: () => player });
  MediaPlayer.events = new Proxy({}, { get: (_, name) => name });
  MediaPlayer.errors = {
    XLINK_LOADER_LOADING_FAILURE_ERROR_CODE: 12,
    TIME_SYNC_FAILED_ERROR_CODE: 16,
    DOWNLOAD_ERROR_ID_CONTENT_CODE: 27,
    DOWNLOAD_ERROR_ID_INITIALIZATION_CODE: 28,
    DOWNLOAD_ERROR_ID_XLINK_CODE: 29,
    TIMED_TEXT_ERROR_ID_PARSE_CODE: 33,
    MEDIASOURCE_TYPE_UNSUPPORTED_CODE: 35,
  };
  return { player, ...page("dashjs.js", { dashjs: { MediaPlayer } }) };
}

function unavailable(mediaType, status) {
  return { code: 27, message: "3.m4s is not available", data: { request: { mediaType }, response: { status } } };
}

test("dash.js: errors of the clock, subtitles and remote elements are not noted", () => {
  const { player, noted } = dashPage();
  for (const code of [16, 29, 33]) player.emit("ERROR", { error: { code, message: "" } });
  player.emit("ERROR", { error: unavailable("text", 404) });
  player.emit("ERROR", { error: { code: 35, message: "Error creating source buffer of type : text" } });
  assert.deepEqual(noted("error"), []);
});

test("dash.js: a decode error, a refused segment and an unreachable one are noted", () => {
  const { player, noted } = dashPage();
  player.emit("ERROR", { error: { code: 3, message: "MEDIA_ERR_DECODE" } });
  player.emit("ERROR", { error: unavailable("video", 403) });
  player.emit("ERROR", { error: unavailable("audio", 0) });
  assert.deepEqual(noted("error").map((said) => said.network), [false, false, true]);
});

test("dash.js: a segment that it then asks another server for is not noted", () => {
  const { player, noted } = dashPage();
  player.emit("ERROR", { error: unavailable("audio", 503) });
  player.emit("FRAGMENT_LOADING_STARTED", { request: { mediaType: "audio" } });
  assert.deepEqual(noted("error"), []);
});

test("dash.js: a request for the other track is no recovery", () => {
  const { player, noted } = dashPage();
  player.emit("ERROR", { error: unavailable("video", 503) });
  player.emit("FRAGMENT_LOADING_STARTED", { request: { mediaType: "audio" } });
  assert.equal(noted("error").length, 1);
});

test("dash.js: stuck after a seek to the end, it notes how far frames really played", () => {
  const { video, present, poll, noted } = dashPage();
  for (const mediaS of [19.96, 20, 59.96]) present(mediaS);
  video.currentTime = 60;
  for (let count = 0; count < 20; count++) poll();
  assert.deepEqual(noted("ended"), [{ kind: "ended", positionS: 20, durationS: 60, dropped: 0 }]);
});

const SHAKA_ERROR = {
  Category: { NETWORK: 1, TEXT: 2 },
  Code: { BAD_HTTP_STATUS: 1001, HTTP_ERROR: 1002, TIMEOUT: 1003 },
  Severity: { RECOVERABLE: 1, CRITICAL: 2 },
};

function shakaPage(methods = {}) {
  const player = standIn({ getNetworkingEngine: standIn, ...methods });
  function Player() {
    return player;
  }
  return { player, ...page("shaka.js", { shaka: { Player, util: { Error: SHAKA_ERROR } } }) };
}

test("Shaka: a critical error is noted", () => {
  const { player, noted } = shakaPage();
  player.emit("error", { detail: { severity: 2, category: 1, code: 1001, data: ["3.m4s", 403] } });
  assert.deepEqual(noted("error"), [{ kind: "error", cause: "BAD_HTTP_STATUS 3.m4s 403", network: false }]);
});

test("Shaka: an error that it goes on to retry, or one of subtitles, is not", () => {
  const { player, noted } = shakaPage();
  const detail = { severity: 2, category: 1, code: 1002 };
  player.emit("error", { detail });
  detail.severity = 1;
  player.emit("error", { detail: { severity: 2, category: 2, code: 2000 } });
  assert.deepEqual(noted("error"), []);
});

for (const step of ["attach", "load"]) {
  test(`Shaka: a failure to ${step} is noted, whatever its severity`, async () => {
    const { started, noted } = shakaPage({ [step]: () => Promise.reject({ severity: 1, category: 1, code: 1003 }) });
    await started;
    assert.deepEqual(noted("error"), [{ kind: "error", cause: "TIMEOUT", network: true }]);
  });
}

test("hls.js: only fatal errors are noted, and the link is blamed only without an answer", () => {
  const player = standIn();
  function Hls() {
    return player;
  }
  Hls.Events = new Proxy({}, { get: (_, name) => name });
  Hls.ErrorTypes = { NETWORK_ERROR: "networkError" };
  const { noted } = page("hlsjs.js", { Hls });
  const error = { type: "networkError", details: "fragLoadError", error: new Error("failed") };
  player.emit("ERROR", "", { ...error, fatal: false });
  player.emit("ERROR", "", { ...error, fatal: true, response: { code: 403 } });
  player.emit("ERROR", "", { ...error, fatal: true, response: { code: 0 } });
  assert.deepEqual(noted("error").map((said) => said.network), [false, true]);
});
