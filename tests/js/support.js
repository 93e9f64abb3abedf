// Loads the product's scripts as a page does, and makes media with FFmpeg.
const { execFileSync } = require("node:child_process");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");

const SCRIPTS = path.join(__dirname, "../../testbed/streaming/watching");

// Runs these scripts in order. Each of `globals` is a global to them, and a property of the `window` that is returned.
function load(names, globals = {}) {
  const window = { ...globals };
  const scope = { window, ...globals };
  for (const name of names) {
    const script = new Function(...Object.keys(scope), fs.readFileSync(path.join(SCRIPTS, name), "utf8"));
    script(...Object.values(scope));
  }
  return window;
}

// Returns the bytes of the file that FFmpeg makes with these arguments, and its video as ffprobe reads it.
function encode(args, name) {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), "testbed-js-"));
  const file = path.join(folder, name);
  try {
    execFileSync("ffmpeg", ["-nostdin", "-v", "error", ...args.split(" "), file]);
    const entries = "stream=width,height:packet=pts_time,size,flags";
    const told = execFileSync("ffprobe", ["-v", "error", "-select_streams", "v", "-show_entries", entries, "-of", "json", file]);
    const { streams, packets } = JSON.parse(told);
    const frames = packets.map((packet) => ({
      timeS: Number(packet.pts_time),
      bytes: Number(packet.size),
      isKeyframe: packet.flags.startsWith("K"),
    }));
    return { bytes: new Uint8Array(fs.readFileSync(file)), stream: streams[0], frames };
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

// Returns a function that gives whole numbers below its argument, the same ones for the same seed.
function seeded(seed) {
  let state = seed;
  return (limit) => {
    state = (state * 48271) % 2147483647;
    return state % limit;
  };
}

module.exports = { load, encode, seeded };
