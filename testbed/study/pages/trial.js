// Plays one clip, prepared or streamed, and sends the server the record of it.
import { expectQuiet, main, make, show, sleep, words } from "./cards.js";
import { Recorder } from "./recorder.js";
import { call, deliver, request } from "./server.js";

const START_TIMEOUT_MS = 60000;
const NOTES_PERIOD_MS = 1000;
const NOTES_TIMEOUT_MS = 3000;
// A shorter startup delay is plain grey. A stall never gets a sign, since a prepared freeze has none.
const SIGN_OF_LIFE_MS = 2000;
const PRESSURES = ["nominal", "fair", "serious", "critical"];

let pressure = null;

// Only some browsers report how busy the CPU is, and only on localhost or over HTTPS.
if (window.PressureObserver) {
  const observer = new PressureObserver((records) => {
    pressure = Math.max(pressure, ...records.map((record) => PRESSURES.indexOf(record.state)));
  });
  observer.observe("cpu").catch(() => {});
}

// Without a handler, a media key would seek.
for (const action of ["seekbackward", "seekforward", "seekto"]) {
  navigator.mediaSession?.setActionHandler(action, () => {});
}

function describeDevice() {
  const isPhone = matchMedia("(pointer: coarse)").matches && Math.min(screen.width, screen.height) < 600;
  return {
    user_agent: navigator.userAgent,
    screen: `${screen.width}x${screen.height}@${devicePixelRatio}`,
    device: isPhone ? "phone" : "pc",
    cores: navigator.hardwareConcurrency,
    cpu_pressure: PRESSURES[pressure],
  };
}

// Shows that the page is alive, from SIGN_OF_LIFE_MS on until the function that is returned is called.
function showWaiting() {
  const sign = make("p", { className: "waiting" }, words.loading);
  const timer = setTimeout(() => main.append(sign), SIGN_OF_LIFE_MS);
  return () => {
    clearTimeout(timer);
    sign.remove();
  };
}

async function playPrepared(recorder, clip) {
  const { video } = recorder;
  video.src = URL.createObjectURL(clip);
  video.play().catch((error) => recorder.stop("error", error));
  const record = await recorder.stopped;
  video.pause();
  URL.revokeObjectURL(video.src);
  return record;
}

// The player's notes that the server has not acknowledged. They are numbered, so sending them twice does no harm.
class Notes {
  constructor(step, play) {
    this.path = `${step}/notes`;
    this.play = play;
    this.first = 0;
    this.unsent = [];
  }

  collect() {
    this.unsent.push(...__testbed.take());
  }

  async send(sender, options) {
    const { play, first } = this;
    const notes = [...this.unsent];
    const answer = await sender(this.path, { play, first, notes }, options);
    this.unsent.splice(0, first + notes.length - this.first);
    this.first = Math.max(this.first, first + notes.length);
    return answer;
  }
}

// Sends the notes until the play stops. Losing the server interrupts it, unless the whole clip is loaded.
async function report(recorder, notes) {
  const stars = main.appendChild(make("p", { className: "stars" }));
  const onOffline = () => __testbed.held(recorder.video).allThere || recorder.stop("offline");
  recorder.on(window, "offline", onOffline);
  for (await sleep(NOTES_PERIOD_MS); !recorder.isStopped; await sleep(NOTES_PERIOD_MS)) {
    notes.collect();
    try {
      const answer = await notes.send(request, { silenceMs: NOTES_TIMEOUT_MS });
      const count = Math.round(answer.stars ?? 0);
      stars.textContent = count ? "★".repeat(count) + "☆".repeat(5 - count) : "";
      if (answer.over) recorder.stop("over");
    } catch (error) {
      if (error.wording === "offline") onOffline();
      else recorder.stop("server");
    }
  }
}

async function playStreamed(recorder, step, play) {
  const notes = new Notes(step, play);
  let player = null;
  try {
    player = watch({ url: `${step}/live/manifest.mpd`, abr: "dynamic", bufferS: null, maxBufferS: null });
    report(recorder, notes);
  } catch (error) {
    recorder.stop("error", error);
  }
  const record = await recorder.stopped;
  // The element's own `ended` may be still to come. The server checks this one against the frames that were shown.
  const { currentTime, duration } = recorder.video;
  if (record.stop === "ended") __testbed.note("ended", { positionS: currentTime, durationS: duration });
  notes.collect();
  player?.destroy();
  if (!["ended", "rated", "over"].includes(record.stop)) return record;
  main.replaceChildren();
  try {
    await notes.send(call);
    return record;
  } catch {
    return { ...record, stop: "server" };
  }
}

// Loads a prepared clip whole, and gives it as a Blob.
export async function load(state) {
  const bar = make("progress");
  await show(state.count, words.loading, bar);
  const onProgress = (share) => {
    bar.value = share;
  };
  return call(`${state.step}/clip`, undefined, { onProgress });
}

// Plays the step's clip. The server's next state says whether it counts.
export async function playTrial(state, clip) {
  main.replaceChildren();
  const endWaiting = showWaiting();
  try {
    // This is not repeated by itself: the clip must not start at a moment when the subject has looked away.
    const { play } = await request(`${state.step}/start`, {}, { silenceMs: START_TIMEOUT_MS });
    if (!play) return;
    pressure = null;
    const video = make("video", { playsInline: true, disablePictureInPicture: true, disableRemotePlayback: true });
    video.addEventListener("playing", endWaiting);
    main.prepend(video);
    const recorder = new Recorder(video, state.live);
    recorder.stopped.then(endWaiting);
    if (state.early && state.rated) {
      const button = main.appendChild(make("button", {}, words.rate));
      button.onclick = () => {
        expectQuiet();
        recorder.stop("rated");
      };
    }
    const record = await (state.live ? playStreamed(recorder, state.step, play) : playPrepared(recorder, clip));
    main.replaceChildren();
    const endSaving = showWaiting();
    const [, , , dropped] = record.samples.at(-1);
    const body = { play, record, dropped_frames: dropped, ...describeDevice() };
    await deliver(`${state.step}/finish`, body).finally(endSaving);
  } finally {
    endWaiting();
  }
}
