// Reads the video of WebM: EBML (RFC 8794) with the elements of Matroska (RFC 9559).
// A fragment is a cluster, or as much of one as has been appended.
(() => {
  const { ByteStreamReader } = window.__testbed;
  const { part, text, hash, MOST_HEADER_BYTES } = ByteStreamReader;
  const ID = {
    segment: 0x18538067,
    info: 0x1549a966,
    timestampScale: 0x2ad7b1,
    tracks: 0x1654ae6b,
    trackEntry: 0xae,
    trackNumber: 0xd7,
    trackType: 0x83,
    defaultDuration: 0x23e383,
    codecId: 0x86,
    codecPrivate: 0x63a2,
    video: 0xe0,
    pixelWidth: 0xb0,
    pixelHeight: 0xba,
    cluster: 0x1f43b675,
    timestamp: 0xe7,
    simpleBlock: 0xa3,
    blockGroup: 0xa0,
    block: 0xa1,
    blockDuration: 0x9b,
    referenceBlock: 0xfb,
  };
  const READ_WHOLE = [ID.info, ID.tracks, ID.timestamp, ID.blockGroup];
  const CODECS = { V_VP8: "vp8", V_VP9: "vp9", V_AV1: "av01" };
  const VIDEO_TRACK = 1;
  const KEYFRAME = 0x80;
  const USUAL_TICK_NS = 1e6;
  // A track number of up to 8 bytes, a timestamp and flags.
  const MOST_BLOCK_HEAD_BYTES = 11;
  const MOST_KEYFRAMES = 1000;

  function unsigned(view) {
    let value = 0;
    for (let at = 0; at < view.byteLength; at++) value = value * 256 + view.getUint8(at);
    return value;
  }

  // Returns the variable-size integer at this byte, or null if the view ends first. An ID is its `raw` bytes.
  function varint(view, at) {
    if (at >= view.byteLength) return null;
    const first = view.getUint8(at);
    if (!first) throw new RangeError("not WebM");
    const length = Math.clz32(first) - 23;
    if (at + length > view.byteLength) return null;
    const rest = unsigned(part(view, at + 1, at + length));
    const scale = 256 ** (length - 1);
    return { length, raw: first * scale + rest, value: (first & (0xff >> length)) * scale + rest };
  }

  // Returns an element's ID and where its body lies, or null if the view ends within its head.
  function element(view, at) {
    const id = varint(view, at);
    const size = id && varint(view, at + id.length);
    if (!size) return null;
    const start = at + id.length + size.length;
    return { id: id.raw, start, end: start + size.value };
  }

  // Returns the bodies of the children with this ID.
  function children(view, id) {
    const found = [];
    for (let child = element(view, 0); child; child = element(view, child.end)) {
      if (child.id === id) found.push(part(view, child.start, child.end));
    }
    return found;
  }

  function number(view, id) {
    const [body] = children(view, id);
    return body ? unsigned(body) : 0;
  }

  function videoTrack(tracks) {
    const entry = children(tracks, ID.trackEntry).find((one) => number(one, ID.trackType) === VIDEO_TRACK);
    if (!entry) return null;
    const [codec] = children(entry, ID.codecId);
    const [video] = children(entry, ID.video);
    if (!codec || !video) throw new RangeError("a video track has no codec or size");
    return {
      id: number(entry, ID.trackNumber),
      frameS: number(entry, ID.defaultDuration) / 1e9,
      width: number(video, ID.pixelWidth),
      height: number(video, ID.pixelHeight),
      codecs: CODECS[text(codec)] ?? "",
      form: hash(codec, video, ...children(entry, ID.codecPrivate)),
    };
  }

  class WebmReader extends ByteStreamReader {
    #tickS = USUAL_TICK_NS / 1e9;
    #clusterTick = null;
    // The frames that have not been reported, and the spacing of those before them.
    #run = null;
    #frameS = 0;

    step(view) {
      const head = element(view, 0);
      if (!head) return 0;
      const { id, start, end } = head;
      // These two may be of unknown size, so their children are read as if they stood alone.
      if (id === ID.segment || id === ID.cluster) {
        this.#endRun();
        this.#clusterTick = null;
        return start;
      }
      if (id === ID.simpleBlock) {
        const headEnd = Math.min(end, start + MOST_BLOCK_HEAD_BYTES);
        if (view.byteLength < headEnd) return 0;
        this.#readBlock(part(view, start, headEnd), end - start, null);
      } else if (READ_WHOLE.includes(id)) {
        if (end > MOST_HEADER_BYTES) throw new RangeError("an element is too large");
        if (view.byteLength < end) return 0;
        this.#read(id, part(view, start, end));
      }
      return end;
    }

    take() {
      this.#endRun();
      return super.take();
    }

    reset() {
      super.reset();
      this.#run = null;
      this.#clusterTick = null;
    }

    #read(id, body) {
      if (id === ID.info) {
        this.#tickS = (number(body, ID.timestampScale) || USUAL_TICK_NS) / 1e9;
      } else if (id === ID.tracks) {
        this.#run = null;
        this.#frameS = 0;
        // If it is broken, later clusters must not pass for the last track's.
        this.track = null;
        this.track = videoTrack(body);
      } else if (id === ID.timestamp) {
        this.#clusterTick = unsigned(body);
      } else {
        for (const block of children(body, ID.block)) this.#readBlock(block, block.byteLength, body);
      }
    }

    // `view` holds at least the block's head. `group` is null for a SimpleBlock.
    #readBlock(view, size, group) {
      const track = varint(view, 0);
      if (!track) throw new RangeError("a block is empty");
      if (track.value !== this.track?.id || this.#clusterTick === null) return;
      const timeS = (this.#clusterTick + view.getInt16(track.length)) * this.#tickS;
      const flags = view.getUint8(track.length + 2);
      const isKeyframe = group ? !children(group, ID.referenceBlock).length : Boolean(flags & KEYFRAME);
      this.#run ??= { mediaS: timeS, bytes: 0, pictures: 0, keyframesS: [] };
      const run = this.#run;
      run.lastS = timeS;
      run.lastLengthS = group ? number(group, ID.blockDuration) * this.#tickS : 0;
      run.bytes += size - track.length - 3;
      run.pictures += 1;
      if (isKeyframe && run.keyframesS.length < MOST_KEYFRAMES) run.keyframesS.push(timeS);
    }

    // A block need not state its length. A first frame whose length nothing tells waits for the second.
    #endRun() {
      if (!this.#run) return;
      const { lastS, lastLengthS, ...run } = this.#run;
      if (lastS > run.mediaS) this.#frameS = (lastS - run.mediaS) / (run.pictures - 1);
      const lengthS = lastLengthS || this.track.frameS || this.#frameS;
      if (!lengthS) return;
      this.#run = null;
      const measuredS = lastS - run.mediaS + lengthS;
      // Timestamps are rounded to the tick, which would blur the frame rate.
      const nominalS = run.pictures * this.track.frameS;
      const durationS = Math.abs(nominalS - measuredS) < 2 * this.#tickS ? nominalS : measuredS;
      if (durationS > 0) this.report({ ...run, durationS, firstS: run.mediaS, capturedAt: null });
    }
  }

  window.__testbed.WebmReader = WebmReader;
})();
