// Notes each fragment of MP4 video that a page appends to a MediaSource: its place, its length and its own bytes.
(() => {
  if (!window.MediaSource) return;
  const { note } = window.__testbed;
  const MOST_HEADER_BYTES = 4 << 20;
  const NTP_LESS_UNIX_S = 2208988800;
  const addresses = new WeakMap();
  const readers = new WeakMap();
  const nameAt = (view, at) => String.fromCharCode(...[0, 1, 2, 3].map((n) => view.getUint8(at + n)));
  const long = (view, at) => Number(view.getBigInt64(at));

  // The bodies of the boxes at this path. A number in it is a count of bytes to pass over.
  function boxes(view, step, ...rest) {
    if (step === undefined) return [view];
    const part = (from, to) => new DataView(view.buffer, view.byteOffset + from, to - from);
    if (typeof step === "number") return boxes(part(step, view.byteLength), ...rest);
    const found = [];
    for (let at = 0, size; at + 8 <= view.byteLength && (size = view.getUint32(at)) >= 8; at += size) {
      if (nameAt(view, at + 4) === step || step === "*") found.push(...boxes(part(at + 8, at + size), ...rest));
    }
    return found;
  }

  function videoTrack(moov) {
    const trak = boxes(moov, "trak").find((one) => nameAt(boxes(one, "mdia", "hdlr")[0], 8) === "vide");
    if (!trak) return null;
    const afterTimes = (box) => box.getUint32(box.getUint8(0) ? 20 : 12);
    const [stsd] = boxes(trak, "mdia", "minf", "stbl", "stsd");
    const [entry] = boxes(stsd, 8, "*");
    const [edits] = boxes(trak, "edts", "elst");
    const id = afterTimes(boxes(trak, "tkhd")[0]);
    const trex = boxes(moov, "mvex", "trex").find((one) => one.getUint32(4) === id);
    let form = 0;
    for (let at = 0; at < stsd.byteLength; at++) form = (form * 31 + stsd.getUint8(at)) | 0;
    return {
      id,
      hz: afterTimes(boxes(trak, "mdia", "mdhd")[0]),
      shift: edits?.getUint32(4) ? Math.max(0, edits.getUint8(0) ? long(edits, 16) : edits.getInt32(12)) : 0,
      duration: trex?.getUint32(12) ?? 0,
      size: trex?.getUint32(16) ?? 0,
      told: { width: entry.getUint16(24), height: entry.getUint16(26), codecs: nameAt(stsd, 12), form },
    };
  }

  // By ISO/IEC 14496-12, 8.8.7 and 8.8.8, where flags say which fields are there.
  function fragment(traf, track) {
    const [tfhd] = boxes(traf, "tfhd");
    if (tfhd.getUint32(4) !== track.id) return null;
    const [tfdt] = boxes(traf, "tfdt");
    const fields = (box, at) => (flag, bytes = 4) => (box.getUint32(0) & flag ? box.getInt32((at += bytes) - bytes) : null);
    const usual = fields(tfhd, 8);
    const [, , duration, size] = [usual(1, 8), usual(2), usual(8) ?? track.duration, usual(16) ?? track.size];
    const first = tfdt.getUint8(0) ? long(tfdt, 4) : tfdt.getUint32(4);
    let [ticks, shown, bytes, pictures] = [0, Infinity, 0, 0];
    for (const trun of boxes(traf, "trun")) {
      const field = fields(trun, 8);
      [1, 4].forEach((flag) => field(flag));
      for (let left = Math.min(trun.getUint32(4), 1e5); left > 0; left--, pictures++) {
        const [length, own, , delay] = [field(0x100) ?? duration, field(0x200) ?? size, field(0x400), field(0x800) ?? 0];
        [shown, ticks, bytes] = [Math.min(shown, ticks + delay), ticks + length, bytes + own];
      }
    }
    const mediaS = (first + shown - track.shift) / track.hz;
    const firstS = (first - track.shift) / track.hz;
    return ticks > 0 ? { mediaS, firstS, durationS: ticks / track.hz, bytes, pictures, ...track.told } : null;
  }

  // An append may end anywhere, also in the middle of a box.
  class Reader {
    rest = new Uint8Array(0);
    skip = 0;
    track = null;
    found = [];
    // By a prft box, the Unix time of the next fragment's first sample. A player may have changed the media time.
    capturedAt = null;

    take(data) {
      const passed = Math.min(this.skip, data.length);
      let bytes = data.subarray(passed);
      this.skip -= passed;
      if (this.rest.length) {
        const joined = new Uint8Array(this.rest.length + bytes.length);
        joined.set(this.rest);
        joined.set(bytes, this.rest.length);
        bytes = joined;
      }
      while (bytes.length >= 8) {
        const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
        const [name, isLarge] = [nameAt(view, 4), view.getUint32(0) === 1];
        if (isLarge && bytes.length < 16) break;
        const size = isLarge ? long(view, 8) : view.getUint32(0);
        if (size < 8 || !/^[\w ]{4}$/.test(name)) throw new RangeError("not MP4");
        if (["moov", "moof", "prft"].includes(name) && size < MOST_HEADER_BYTES) {
          if (bytes.length < size) break;
          const body = new DataView(bytes.buffer, bytes.byteOffset + 8, size - 8);
          if (name === "moov") this.track = videoTrack(body);
          else if (name === "prft") this.capturedAt = body.getUint32(8) - NTP_LESS_UNIX_S + body.getUint32(12) / 2 ** 32;
          else if (this.track) {
            const found = boxes(body, "traf").map((traf) => fragment(traf, this.track));
            this.found.push(...found.filter(Boolean).map((one) => ({ ...one, capturedAt: this.capturedAt })));
            this.capturedAt = null;
          }
        }
        this.skip = Math.max(0, size - bytes.length);
        bytes = bytes.subarray(size);
      }
      this.rest = bytes.slice();
    }

    reset() {
      [this.rest, this.skip, this.capturedAt] = [new Uint8Array(0), 0, null];
    }
  }

  const after = (owner, name, extra) => {
    const own = owner[name];
    owner[name] = function (...words) {
      const result = own.apply(this, words);
      extra(this, result, ...words);
      return result;
    };
  };
  after(URL, "createObjectURL", (_, address, source) => source instanceof MediaSource && addresses.set(source, address));
  after(MediaSource.prototype, "addSourceBuffer", (source, buffer) => {
    const reader = new Reader();
    readers.set(buffer, reader);
    // In the mode `sequence`, the offset is known only now.
    buffer.addEventListener("updateend", () => {
      for (const { mediaS, firstS, capturedAt, ...found } of reader.found.splice(0)) {
        const offsetS = buffer.timestampOffset;
        const zeroAt = capturedAt && capturedAt - firstS - offsetS;
        note("fragment", { ...found, mediaS: mediaS + offsetS, zeroAt, source: addresses.get(source) ?? "" });
      }
    });
  });
  after(SourceBuffer.prototype, "abort", (buffer) => readers.get(buffer)?.reset());
  after(SourceBuffer.prototype, "appendBuffer", (buffer, _, data) => {
    try {
      readers.get(buffer)?.take(new Uint8Array(data.buffer ?? data, data.byteOffset ?? 0, data.byteLength));
    } catch {
      // It is WebM, or broken. The decoder's own counts then tell the bit rate.
      readers.get(buffer).reset();
    }
  });
})();
