// The MP4 and WebM readers, against what ffprobe reads from the same files.
const assert = require("node:assert/strict");
const { test } = require("node:test");
const { load, encode, seeded } = require("./support.js");

const { Mp4Reader, WebmReader } = load(["bytestream.js", "mp4.js", "webm.js"], { __testbed: {} }).__testbed;

const VIDEO = "-f lavfi -i testsrc2=s=96x54:r=25:d=2";
const WITH_AUDIO = `-f lavfi -i sine=d=2 ${VIDEO} -map 0 -map 1`;
const H264 = "-c:v libx264 -pix_fmt yuv420p -g 20 -sc_threshold 0";
const VP9 = "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -g 20";
const FRAGMENTED = "-movflags empty_moov+default_base_moof";
const FILES = {
  "H.264 in MP4": [Mp4Reader, "avc1", `${VIDEO} ${H264} -bf 0 ${FRAGMENTED}+frag_keyframe`],
  "B-frames and an edit list": [Mp4Reader, "avc1", `${VIDEO} ${H264} -bf 2 ${FRAGMENTED}+frag_keyframe+delay_moov`],
  "several keyframes in a fragment": [Mp4Reader, "avc1", `${VIDEO} ${H264} -bf 0 ${FRAGMENTED} -frag_duration 1500000`],
  "a fragment for each frame": [Mp4Reader, "avc1", `${VIDEO} ${H264} -bf 0 ${FRAGMENTED}+frag_every_frame`],
  "base data offsets": [Mp4Reader, "avc1", `${VIDEO} ${H264} -bf 0 -movflags empty_moov+frag_keyframe`],
  "MP4 with audio first": [Mp4Reader, "avc1", `${WITH_AUDIO} ${H264} -bf 0 -c:a aac ${FRAGMENTED}+frag_keyframe+delay_moov`],
  "VP9 in MP4": [Mp4Reader, "vp09", `${VIDEO} ${VP9} ${FRAGMENTED}+frag_keyframe+delay_moov`],
  "VP9 in WebM": [WebmReader, "vp9", `${VIDEO} ${VP9} -cluster_time_limit 500`],
  "VP8 in live WebM": [WebmReader, "vp8", `${VIDEO} -c:v libvpx -g 20 -live 1`],
  "WebM with audio first": [WebmReader, "vp9", `${WITH_AUDIO} ${VP9} -c:a libopus`],
  "WebM with block groups": [WebmReader, "vp8", `${VIDEO} -c:v libvpx -g 20 -pix_fmt yuva420p -auto-alt-ref 0`],
};

const sum = (values) => values.reduce((total, value) => total + value, 0);
const inMs = (timeS) => Math.round(timeS * 1000) + 0;
const made = (Reader, args) => encode(args, Reader === Mp4Reader ? "a.mp4" : "a.webm");

function read(reader, bytes, nextSize = () => bytes.length) {
  const fragments = [];
  for (let at = 0; at < bytes.length; ) {
    const size = nextSize();
    reader.append(bytes.subarray(at, at + size));
    fragments.push(...reader.take());
    at += size;
  }
  return fragments;
}

function assertAgrees(fragments, { frames, stream }, codecs) {
  assert.equal(sum(fragments.map((fragment) => fragment.pictures)), frames.length);
  const left = [...frames];
  for (const fragment of fragments) {
    const own = left.splice(0, fragment.pictures);
    assert.equal(fragment.bytes, sum(own.map((frame) => frame.bytes)));
    assert.equal(inMs(fragment.mediaS), inMs(Math.min(...own.map((frame) => frame.timeS))));
    assert.equal(inMs(fragment.durationS), own.length * 40);
    const keyframes = own.filter((frame) => frame.isKeyframe);
    assert.deepEqual(fragment.keyframesS.map(inMs), keyframes.map((frame) => inMs(frame.timeS)));
    assert.deepEqual([fragment.width, fragment.height, fragment.codecs], [stream.width, stream.height, codecs]);
  }
}

for (const [name, [Reader, codecs, args]] of Object.entries(FILES)) {
  const file = made(Reader, args);

  test(`${name}: times, bytes, keyframes and size are ffprobe's`, () => {
    assertAgrees(read(new Reader(), file.bytes), file, codecs);
  });

  test(`${name}: an append may end at any byte`, () => {
    const random = seeded(1);
    for (const most of [1, 7, 300, 5000]) {
      assertAgrees(read(new Reader(), file.bytes, () => 1 + random(most)), file, codecs);
    }
  });

  test(`${name}: damaged input is refused or gives finite numbers`, () => {
    const random = seeded(2);
    for (let attempt = 0; attempt < 300; attempt++) {
      const bytes = file.bytes.slice();
      for (let count = 0; count < 4; count++) bytes[random(1200)] = random(256);
      const reader = new Reader();
      try {
        reader.append(bytes);
      } catch (error) {
        assert.ok(error instanceof RangeError, error.stack);
      }
      for (const { mediaS, durationS, bytes: size, keyframesS } of reader.take()) {
        assert.ok([mediaS, durationS, size, ...keyframesS].every(Number.isFinite) && durationS > 0);
      }
    }
  });
}

for (const name of ["H.264 in MP4", "VP9 in WebM"]) {
  const [Reader, codecs, args] = FILES[name];
  const file = made(Reader, args);

  test(`${name}: after a reset in the middle of a frame, it reads on`, () => {
    const reader = new Reader();
    read(reader, file.bytes.subarray(0, 1500));
    reader.reset();
    assertAgrees(read(reader, file.bytes), file, codecs);
  });

  test(`${name}: the form changes with the size, and not with the content`, () => {
    const formOf = (from, to) => read(new Reader(), made(Reader, args.replace(from, to)).bytes)[0].form;
    const [{ form }] = read(new Reader(), file.bytes);
    assert.equal(formOf("d=2", "d=1"), form);
    assert.notEqual(formOf("96x54", "128x72"), form);
  });

  test(`${name}: zeros are refused`, () => {
    assert.throws(() => new Reader().append(new Uint8Array(64)), RangeError);
  });
}

test("audio alone gives no fragments", () => {
  assert.deepEqual(read(new Mp4Reader(), encode(`-f lavfi -i sine=d=1 ${FRAGMENTED}`, "a.mp4").bytes), []);
  assert.deepEqual(read(new WebmReader(), encode("-f lavfi -i sine=d=1 -c:a libopus", "a.webm").bytes), []);
});

test("a prft box gives the time of capture", () => {
  const beforeS = Date.now() / 1000;
  const { bytes } = encode(`${VIDEO} ${H264} ${FRAGMENTED}+frag_keyframe -write_prft wallclock`, "a.mp4");
  const [{ capturedAt }] = read(new Mp4Reader(), bytes);
  assert.ok(beforeS - 0.01 <= capturedAt && capturedAt <= Date.now() / 1000 + 0.01);
});

test("a header of gigabytes is refused, and not waited for", () => {
  assert.throws(() => new Mp4Reader().append(Buffer.from("\x7f\0\0\0moof", "latin1")), RangeError);
  assert.throws(() => new WebmReader().append(Buffer.from("1654ae6b087fffffff", "hex")), RangeError);
});

test("WebM that states no frame duration has it from the spacing of its frames", () => {
  const [Reader, codecs, args] = FILES["VP9 in WebM"];
  const file = made(Reader, args);
  // Another ID takes the place of DefaultDuration's.
  file.bytes[Buffer.from(file.bytes).indexOf("23e383", 0, "hex") + 2] = 0x84;
  assertAgrees(read(new Reader(), file.bytes, () => 100), file, codecs);
});
