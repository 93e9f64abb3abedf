// What fragments.js notes of a page's calls to Media Source Extensions.
const assert = require("node:assert/strict");
const { test } = require("node:test");
const { load, encode } = require("./support.js");

const VIDEO = "-f lavfi -i testsrc2=s=96x54:r=25:d=2 -g 25";
const FRAGMENTED = "-movflags empty_moov+default_base_moof+frag_keyframe";
const MP4 = encode(`${VIDEO} -c:v libx264 -pix_fmt yuv420p -bf 0 -sc_threshold 0 ${FRAGMENTED}`, "a.mp4").bytes;
const WEBM = encode(`${VIDEO} -c:v libvpx -s 64x36`, "a.webm").bytes;
const AUDIO = encode(`-f lavfi -i sine=d=1 ${FRAGMENTED}`, "a.mp4").bytes;

function page(type = "video/mp4") {
  class SourceBuffer extends EventTarget {
    timestampOffset = 0;
    appendWindowStart = 0;
    appendWindowEnd = Infinity;
    isFull = false;
    appendBuffer() {
      if (this.isFull) throw new Error("QuotaExceededError");
    }
    abort() {}
    changeType() {}
    remove() {}
  }
  class MediaSource {
    addSourceBuffer() {
      return new SourceBuffer();
    }
  }
  const notes = [];
  const URL = { createObjectURL: () => "blob:one" };
  const __testbed = { note: (kind, details) => notes.push({ kind, ...details }) };
  load(["bytestream.js", "mp4.js", "webm.js", "fragments.js"], { __testbed, MediaSource, SourceBuffer, URL });
  const source = new MediaSource();
  URL.createObjectURL(source);
  const buffer = source.addSourceBuffer(type);
  const append = (data, ending = "update") => {
    buffer.appendBuffer(data);
    buffer.dispatchEvent(new Event(ending));
  };
  return { notes, buffer, append };
}

test("fragments are noted at the element's time, with their source and append window", () => {
  const { notes, buffer, append } = page();
  buffer.timestampOffset = 10;
  buffer.appendWindowStart = 10.5;
  append(MP4.buffer);
  const told = notes.map(({ kind, source, mediaS, keyframesS, windowS }) => [kind, source, mediaS, keyframesS, windowS]);
  assert.deepEqual(told, [
    ["fragment", "blob:one", 10, [10], [10.5, null]],
    ["fragment", "blob:one", 11, [11], [10.5, null]],
  ]);
});

test("a view is read from its own offset", () => {
  const { notes, append } = page();
  const padded = new Uint8Array(MP4.length + 20);
  padded.set(MP4, 10);
  append(new DataView(padded.buffer, 10, MP4.length));
  assert.equal(notes.length, 2);
});

test("after changeType, WebM is noted with its own codec and size", () => {
  const { notes, buffer, append } = page();
  append(MP4);
  buffer.changeType('video/webm; codecs="vp8"');
  append(WEBM);
  assert.deepEqual([notes[0].codecs, notes[0].width], ["avc1", 96]);
  assert.deepEqual([notes.at(-1).codecs, notes.at(-1).width], ["vp8", 64]);
});

test("a removal of video is noted", () => {
  const { notes, buffer, append } = page();
  append(MP4);
  buffer.remove(1, Infinity);
  assert.deepEqual(notes.at(-1), { kind: "removed", source: "blob:one", startS: 1, endS: null });
});

test("a removal of audio is not", () => {
  const { notes, buffer, append } = page("audio/mp4");
  append(AUDIO);
  buffer.remove(0, 1);
  assert.deepEqual(notes, []);
});

test("an append that throws, fails or is aborted is not noted", () => {
  const { notes, buffer, append } = page();
  buffer.isFull = true;
  assert.throws(() => append(MP4), /Quota/);
  buffer.isFull = false;
  append(MP4, "error");
  buffer.appendBuffer(MP4);
  buffer.abort();
  append(new Uint8Array(0));
  assert.deepEqual(notes, []);
});

test("broken input does not disturb the page, and what follows is read", () => {
  const { notes, append } = page();
  append(new Uint8Array(100).fill(1));
  append(MP4);
  assert.equal(notes.length, 2);
});

test("another container is left to the decoder's counts", () => {
  const { notes, append } = page("video/mp2t");
  append(MP4);
  assert.deepEqual(notes, []);
});
