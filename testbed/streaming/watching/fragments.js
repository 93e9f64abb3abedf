// Notes the video that a page appends to a MediaSource, and removes from it. It changes nothing that they do.
//   fragment: source, mediaS, durationS, bytes, pictures, keyframesS, width, height, codecs, form, zeroAt, windowS
//   removed:  source, startS, endS (null for no end)
// Times are the element's. `form` is the same wherever the encoding is. `zeroAt` is the Unix time at which media time 0
// was captured, or null. `windowS` is the append window, outside which the browser drops frames.
(() => {
  if (!window.MediaSource) return;
  const { note, Mp4Reader, WebmReader } = window.__testbed;
  const addresses = new WeakMap();
  const watchers = new WeakMap();
  const finite = (value) => (Number.isFinite(value) ? value : null);

  // Of any other container, the decoder's own counts tell the bit rate.
  function readerFor(type) {
    if (/^\s*\w+\/mp4/i.test(type)) return new Mp4Reader();
    if (/^\s*\w+\/webm/i.test(type)) return new WebmReader();
    return null;
  }

  class BufferWatcher {
    #source;
    #buffer;
    #reader;
    #hasVideo = false;

    constructor(source, buffer, type) {
      this.#source = source;
      this.#buffer = buffer;
      this.#reader = readerFor(type);
      // An append that fails or is aborted has no `update`. These listeners come before any of the page's.
      buffer.addEventListener("update", () => this.#noteFragments());
      buffer.addEventListener("error", () => this.abort());
    }

    append(data) {
      const bytes = ArrayBuffer.isView(data) ? new Uint8Array(data.buffer, data.byteOffset, data.byteLength) : new Uint8Array(data);
      try {
        this.#reader?.append(bytes);
      } catch {
        this.#reader.reset();
      }
    }

    abort() {
      this.#reader?.reset();
      this.#reader?.take();
    }

    changeType(type) {
      this.#reader = readerFor(type);
    }

    remove(startS, endS) {
      if (this.#hasVideo) this.#note("removed", { startS: Number(startS), endS: finite(Number(endS)) });
    }

    // In the mode `sequence`, the offset is known only once the append has ended.
    #noteFragments() {
      const { timestampOffset, appendWindowStart, appendWindowEnd } = this.#buffer;
      for (const { mediaS, firstS, keyframesS, capturedAt, ...fragment } of this.#reader?.take() ?? []) {
        this.#hasVideo = true;
        this.#note("fragment", {
          ...fragment,
          mediaS: mediaS + timestampOffset,
          keyframesS: keyframesS.map((timeS) => timeS + timestampOffset),
          zeroAt: capturedAt === null ? null : capturedAt - firstS - timestampOffset,
          windowS: [appendWindowStart, finite(appendWindowEnd)],
        });
      }
    }

    #note(kind, details) {
      note(kind, { ...details, source: addresses.get(this.#source) ?? "" });
    }
  }

  // Calls `listener(self, result, ...arguments)` after each call of the method that does not throw.
  function after(owner, name, listener) {
    const original = owner[name];
    owner[name] = function (...values) {
      const result = original.apply(this, values);
      listener(this, result, ...values);
      return result;
    };
  }

  after(URL, "createObjectURL", (_self, address, source) => {
    if (source instanceof MediaSource) addresses.set(source, address);
  });
  after(MediaSource.prototype, "addSourceBuffer", (source, buffer, type) => {
    watchers.set(buffer, new BufferWatcher(source, buffer, type));
  });
  after(SourceBuffer.prototype, "appendBuffer", (buffer, _result, data) => watchers.get(buffer)?.append(data));
  after(SourceBuffer.prototype, "abort", (buffer) => watchers.get(buffer)?.abort());
  after(SourceBuffer.prototype, "changeType", (buffer, _result, type) => watchers.get(buffer)?.changeType(type));
  after(SourceBuffer.prototype, "remove", (buffer, _result, startS, endS) => watchers.get(buffer)?.remove(startS, endS));
})();
