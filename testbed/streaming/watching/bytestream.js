// The base of the readers of what a page appends to a SourceBuffer. An append may end at any byte.
(() => {
  // A subclass has `step(view)`, which reads the element at the start of the view and returns how many bytes to move on.
  // That may be more than the view holds, to skip a body. It returns 0 to wait for more, and throws at broken input.
  class ByteStreamReader {
    // Larger headers are skipped, which bounds the memory that is held between appends.
    static MOST_HEADER_BYTES = 4 << 20;

    // The video track of the latest init segment, or null.
    track = null;
    #found = [];
    #rest = new Uint8Array(0);
    #skip = 0;

    append(data) {
      const skipped = Math.min(this.#skip, data.length);
      this.#skip -= skipped;
      let bytes = joined(this.#rest, data.subarray(skipped));
      while (bytes.length) {
        const size = this.step(new DataView(bytes.buffer, bytes.byteOffset, bytes.length));
        if (!size) break;
        this.#skip = Math.max(0, size - bytes.length);
        bytes = bytes.subarray(size);
      }
      // The page may reuse its array.
      this.#rest = bytes.slice();
    }

    report(fragment) {
      const { width, height, codecs, form } = this.track;
      this.#found.push({ ...fragment, width, height, codecs, form });
    }

    // Returns the video fragments that were read since the last call. Times are the media's own, in seconds.
    take() {
      return this.#found.splice(0);
    }

    // Forgets an element that was only partly appended. The track stays, as it does in the browser.
    reset() {
      this.#rest = new Uint8Array(0);
      this.#skip = 0;
    }

    static part(view, from, to = view.byteLength) {
      if (from > to || to > view.byteLength) throw new RangeError("an element is longer than its parent");
      return new DataView(view.buffer, view.byteOffset + from, to - from);
    }

    static text(view) {
      return String.fromCharCode(...new Uint8Array(view.buffer, view.byteOffset, Math.min(view.byteLength, 100)));
    }

    // A number that is the same wherever these bytes are.
    static hash(...views) {
      let hash = 0;
      for (const view of views) {
        for (let at = 0; at < view.byteLength; at++) hash = (hash * 31 + view.getUint8(at)) | 0;
      }
      return hash;
    }
  }

  function joined(first, second) {
    if (!first.length) return second;
    const both = new Uint8Array(first.length + second.length);
    both.set(first);
    both.set(second, first.length);
    return both;
  }

  window.__testbed.ByteStreamReader = ByteStreamReader;
})();
