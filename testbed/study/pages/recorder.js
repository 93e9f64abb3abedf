// Records one play of a video element, and stops it at the first interruption. validity.py judges the record.

const SAMPLE_MS = 250;
// A video that has its media, and has not moved for this long, will not play.
const STUCK_MS = 5000;
// A player may end a clip by pausing it this near to the end. The element then sends no `ended`.
const END_S = 0.2;

const seconds = (ms) => Math.round(ms) / 1000;

export class Recorder {
  // A video that `isStreamed` may wait for media, and its player may seek.
  constructor(video, isStreamed) {
    this.video = video;
    this.isStreamed = isStreamed;
    this.isStopped = false;
    this.samples = [];
    this.downloads = [];
    this.zeroMs = performance.now();
    this.movedMs = this.zeroMs;
    this.listening = new AbortController();
    // Gives the record, once the play has stopped.
    this.stopped = new Promise((resolve) => {
      this.resolve = resolve;
    });
    this.timer = setInterval(() => this.poll(), SAMPLE_MS);
    this.observer = new PerformanceObserver((list) => this.noteDownloads(list.getEntries()));
    this.observer.observe({ type: "resource" });
    this.sample();
    this.listen();
  }

  // Ends the play. Only the first reason counts.
  stop(reason, detail = "") {
    if (this.isStopped) return;
    this.isStopped = true;
    this.sample();
    this.noteDownloads(this.observer.takeRecords());
    this.observer.disconnect();
    this.listening.abort();
    clearInterval(this.timer);
    // A message may quote an address, which holds the subject's token.
    const text = String(detail).replaceAll(location.pathname, "/").slice(0, 200).replace(/[^ -~]/g, "?");
    this.resolve({ stop: reason, detail: text, samples: this.samples, downloads: this.downloads });
  }

  on(target, name, listener) {
    target.addEventListener(name, listener, { signal: this.listening.signal });
  }

  listen() {
    const { video } = this;
    const isAtEnd = () => video.currentTime >= video.duration - END_S;
    this.on(video, "ended", () => this.stop("ended"));
    this.on(video, "error", () => this.stop("error", video.error?.message));
    this.on(video, "pause", () => video.error || this.stop(isAtEnd() ? "ended" : "paused"));
    this.on(video, "ratechange", () => video.playbackRate === 1 || this.stop("speed"));
    if (!this.isStreamed) this.on(video, "seeking", () => this.stop("seek"));
    this.on(document, "visibilitychange", () => document.hidden && this.stop("hidden"));
    this.on(document, "freeze", () => this.stop("hidden"));
    this.on(window, "pagehide", () => this.stop("hidden"));
    if (document.hidden) this.stop("hidden");
  }

  sample() {
    const { totalVideoFrames, droppedVideoFrames } = this.video.getVideoPlaybackQuality();
    const timeS = seconds(performance.now() - this.zeroMs);
    this.samples.push([timeS, seconds(1000 * this.video.currentTime), totalVideoFrames, droppedVideoFrames]);
  }

  poll() {
    this.sample();
    const [[, beforeS], [, nowS]] = this.samples.slice(-2);
    const lacksMedia = this.isStreamed && this.video.readyState < HTMLMediaElement.HAVE_FUTURE_DATA;
    if (nowS !== beforeS || lacksMedia) this.movedMs = performance.now();
    else if (performance.now() - this.movedMs > STUCK_MS) this.stop("stuck");
  }

  noteDownloads(entries) {
    for (const { name, startTime, responseEnd } of entries) {
      const file = name.match(/\/live\/([^/?]+)/)?.[1];
      if (!file || startTime < this.zeroMs) continue;
      this.downloads.push([file, seconds(startTime - this.zeroMs), seconds(responseEnd - this.zeroMs)]);
    }
  }
}
