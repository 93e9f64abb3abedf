// Reads the video fragments of fragmented MP4. Section numbers are those of ISO/IEC 14496-12.
(() => {
  const { ByteStreamReader } = window.__testbed;
  const { part, text, hash, MOST_HEADER_BYTES } = ByteStreamReader;
  const NTP_LESS_UNIX_S = 2208988800;
  const MOST_SAMPLES = 100000;
  const MOST_KEYFRAMES = 1000;
  // Which optional fields are present (8.8.7 and 8.8.8).
  const TFHD = { baseOffset: 0x1, description: 0x2, duration: 0x8, size: 0x10, flags: 0x20 };
  const TRUN = { dataOffset: 0x1, firstFlags: 0x4, duration: 0x100, size: 0x200, flags: 0x400, timeOffset: 0x800 };
  const NOT_A_KEYFRAME = 0x10000;

  const nameAt = (view, at) => text(part(view, at, at + 4));
  const int64 = (view, at) => Number(view.getBigInt64(at));
  const isVersion1 = (box) => box.getUint8(0) === 1;

  // Returns the bodies of the boxes at this path.
  function boxes(view, name, ...deeper) {
    if (name === undefined) return [view];
    const found = [];
    let at = 0;
    while (at + 8 <= view.byteLength) {
      const size = view.getUint32(at);
      if (size < 8) break;
      if (nameAt(view, at + 4) === name) found.push(...boxes(part(view, at + 8, at + size), ...deeper));
      at += size;
    }
    return found;
  }

  function box(view, ...path) {
    const [found] = boxes(view, ...path);
    if (!found) throw new RangeError(`no ${path.at(-1)} box`);
    return found;
  }

  // Reads the fields that a full box's flags say are present, from byte 8 on.
  class Fields {
    #at = 8;

    constructor(view) {
      this.view = view;
    }

    next(flag, bytes = 4) {
      if (!(this.view.getUint32(0) & flag)) return null;
      const value = this.view.getInt32(this.#at);
      this.#at += bytes;
      return value;
    }
  }

  // The track's ID in tkhd, and the timescale in mdhd.
  const afterDates = (header) => header.getUint32(isVersion1(header) ? 20 : 12);

  // Chromium heeds only the first edit, and only if it is not empty.
  function firstShownTick(trak) {
    const [edits] = boxes(trak, "edts", "elst");
    if (!edits?.getUint32(4)) return 0;
    return Math.max(0, isVersion1(edits) ? int64(edits, 16) : edits.getInt32(12));
  }

  function videoTrack(moov) {
    const trak = boxes(moov, "trak").find((one) => nameAt(box(one, "mdia", "hdlr"), 8) === "vide");
    if (!trak) return null;
    const id = afterDates(box(trak, "tkhd"));
    const timescale = afterDates(box(trak, "mdia", "mdhd"));
    if (!timescale) throw new RangeError("no timescale");
    const stsd = box(trak, "mdia", "minf", "stbl", "stsd");
    const entry = part(stsd, 16);
    const trex = boxes(moov, "mvex", "trex").find((one) => one.getUint32(4) === id);
    return {
      id,
      timescale,
      firstShownTick: firstShownTick(trak),
      defaults: { duration: trex?.getUint32(12) ?? 0, size: trex?.getUint32(16) ?? 0, flags: trex?.getUint32(20) ?? 0 },
      width: entry.getUint16(24),
      height: entry.getUint16(26),
      codecs: nameAt(stsd, 12),
      form: hash(stsd),
    };
  }

  function sampleDefaults(tfhd, track) {
    const fields = new Fields(tfhd);
    fields.next(TFHD.baseOffset, 8);
    fields.next(TFHD.description);
    return {
      duration: fields.next(TFHD.duration) ?? track.defaults.duration,
      size: fields.next(TFHD.size) ?? track.defaults.size,
      flags: fields.next(TFHD.flags) ?? track.defaults.flags,
    };
  }

  function* samples(traf, defaults) {
    let left = MOST_SAMPLES;
    for (const trun of boxes(traf, "trun")) {
      const count = trun.getUint32(4);
      left -= count;
      if (left < 0) throw new RangeError("too many samples");
      const fields = new Fields(trun);
      fields.next(TRUN.dataOffset);
      const firstFlags = fields.next(TRUN.firstFlags);
      for (let number = 0; number < count; number++) {
        const duration = fields.next(TRUN.duration) ?? defaults.duration;
        const size = fields.next(TRUN.size) ?? defaults.size;
        const flags = fields.next(TRUN.flags) ?? (number === 0 ? firstFlags : null) ?? defaults.flags;
        const timeOffset = fields.next(TRUN.timeOffset) ?? 0;
        yield { duration, size, timeOffset, isKeyframe: !(flags & NOT_A_KEYFRAME) };
      }
    }
  }

  // Returns null for another track's fragment, or an empty one. `firstS` is the decode time of its first sample.
  function fragment(traf, track) {
    const tfhd = box(traf, "tfhd");
    if (tfhd.getUint32(4) !== track.id) return null;
    const tfdt = box(traf, "tfdt");
    const firstTick = (isVersion1(tfdt) ? int64(tfdt, 4) : tfdt.getUint32(4)) - track.firstShownTick;
    const found = { mediaS: Infinity, firstS: firstTick / track.timescale, bytes: 0, pictures: 0, keyframesS: [] };
    let ticks = 0;
    for (const sample of samples(traf, sampleDefaults(tfhd, track))) {
      const shownS = (firstTick + ticks + sample.timeOffset) / track.timescale;
      if (sample.isKeyframe && found.keyframesS.length < MOST_KEYFRAMES) found.keyframesS.push(shownS);
      found.mediaS = Math.min(found.mediaS, shownS);
      found.bytes += sample.size;
      found.pictures += 1;
      ticks += sample.duration;
    }
    return ticks > 0 ? { ...found, durationS: ticks / track.timescale } : null;
  }

  class Mp4Reader extends ByteStreamReader {
    // By a prft box, the Unix time of the next fragment's first sample. A player may have changed the media time.
    #capturedAt = null;

    step(view) {
      if (view.byteLength < 8) return 0;
      const headBytes = view.getUint32(0) === 1 ? 16 : 8;
      if (view.byteLength < headBytes) return 0;
      const size = headBytes === 16 ? int64(view, 8) : view.getUint32(0);
      const name = nameAt(view, 4);
      if (size < headBytes || !/^[\w ]{4}$/.test(name)) throw new RangeError("not MP4");
      if (!["moov", "moof", "prft"].includes(name)) return size;
      if (size > MOST_HEADER_BYTES) throw new RangeError(`the ${name} box is too large`);
      if (view.byteLength < size) return 0;
      this.#read(name, part(view, headBytes, size));
      return size;
    }

    reset() {
      super.reset();
      this.#capturedAt = null;
    }

    #read(name, body) {
      if (name === "moov") {
        // If it is broken, later fragments must not pass for the last track's.
        this.track = null;
        this.track = videoTrack(body);
      } else if (name === "prft") {
        this.#capturedAt = body.getUint32(8) - NTP_LESS_UNIX_S + body.getUint32(12) / 2 ** 32;
      } else if (this.track) {
        for (const traf of boxes(body, "traf")) {
          const found = fragment(traf, this.track);
          if (found) this.report({ ...found, capturedAt: this.#capturedAt });
        }
        this.#capturedAt = null;
      }
    }
  }

  window.__testbed.Mp4Reader = Mp4Reader;
})();
