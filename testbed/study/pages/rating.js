"use strict";
// The server says where the sitting stands, and this shows that. All text goes in as text.
(() => {
  const main = document.querySelector("main");
  const notice = document.getElementById("notice");
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const PRESSURES = ["nominal", "fair", "serious", "critical"];
  let words = { offline: "…" };
  let pressure = null;
  class OutOfTurn extends Error {}

  function make(name, properties = {}, ...children) {
    const node = Object.assign(document.createElement(name), properties);
    node.append(...children.filter(Boolean));
    return node;
  }

  // Until the server has answered. Every request may be repeated without harm.
  async function call(path, body, read = (response) => response.json()) {
    for (;;) {
      try {
        const response = await fetch(path, body === undefined ? {} : { method: "POST", body: JSON.stringify(body) });
        if (response.status === 409) throw new OutOfTurn();
        if (response.ok) {
          const answer = await read(response);
          notice.textContent = "";
          return answer;
        }
      } catch (error) {
        if (error instanceof OutOfTurn) throw error;
      }
      notice.textContent = words.offline;
      await sleep(1000);
    }
  }

  // Shows a card, and gives the value of the button that is pressed. Its buttons then do nothing more.
  function ask(heading, text, buttons) {
    return new Promise((resolve) => {
      const shownAt = performance.now();
      const nodes = buttons.filter(Boolean).map(({ label, value, kind, key }) => {
        const node = make("button", { className: kind ?? "first" }, key && make("b", {}, key), make("span", {}, label));
        node.dataset.key = key ?? "";
        node.onclick = (event) => {
          // The second half of a double click must not answer the next question.
          if (event.detail > 1 && performance.now() - shownAt < 500) return;
          for (const other of nodes) other.disabled = true;
          resolve(value);
        };
        return node;
      });
      const title = make("h1", { tabIndex: -1 }, heading);
      main.replaceChildren(make("div", { className: "card" }, title, text && make("p", {}, text), ...nodes));
      (nodes.find((node) => node.className === "first") ?? title).focus();
    });
  }

  document.addEventListener("keydown", (event) => {
    if (event.repeat) event.preventDefault();
    else if (/^[1-5]$/.test(event.key)) main.querySelector(`button[data-key="${event.key}"]`)?.click();
  });

  async function fillIn(questions) {
    const fields = questions.map(({ name, choices }) =>
      choices.length
        ? make("select", { name, required: true }, ...["", ...choices].map((choice) => new Option(choice, choice)))
        : make("input", { name, maxLength: 500 }),
    );
    const labels = questions.map(({ label }, n) => make("label", {}, label, fields[n]));
    const button = make("button", { className: "first" }, words.next);
    const form = make("form", { className: "card" }, make("h1", {}, words.title), make("p", {}, words.welcome), ...labels, button);
    main.replaceChildren(form);
    (fields[0] ?? button).focus();
    await new Promise((resolve) => (form.onsubmit = (event) => resolve(event.preventDefault())));
    await call("form", Object.fromEntries(fields.map((field) => [field.name, field.value])));
  }

  async function stream(state, stage, stopped) {
    const stars = stage.appendChild(make("p", { className: "stars" }));
    const player = watch({ url: `${state.step}/live/manifest.mpd`, abr: "dynamic", bufferS: null, maxBufferS: null });
    try {
      for (let last = false; !last; ) {
        last = await Promise.race([sleep(1000), stopped.then(() => true)]);
        const answer = await call(`${state.step}/notes`, __testbed.take());
        const count = Math.round(answer.stars ?? 0);
        stars.textContent = count ? "★".repeat(count) + "☆".repeat(5 - count) : "";
        last ||= answer.over;
      }
    } finally {
      player.destroy();
    }
  }

  async function play(state, film) {
    const video = make("video", { playsInline: true, disablePictureInPicture: true });
    const early = state.early && state.rated && make("button", {}, words.rate);
    const stopped = new Promise((resolve, reject) => {
      video.onended = resolve;
      if (!state.live) video.onerror = reject;
      if (early) early.onclick = resolve;
    });
    pressure = null;
    await call(`${state.step}/start`, {});
    main.replaceChildren(...[video, early].filter(Boolean));
    if (state.live) {
      await stream(state, main, stopped);
    } else {
      video.src = URL.createObjectURL(film);
      await video.play();
      await stopped;
      URL.revokeObjectURL(video.src);
    }
    const dropped = video.getVideoPlaybackQuality().droppedVideoFrames;
    video.pause();
    main.replaceChildren();
    await call(`${state.step}/finish`, {
      user_agent: navigator.userAgent,
      screen: `${screen.width}x${screen.height}@${devicePixelRatio}`,
      device: matchMedia("(pointer: coarse)").matches && Math.min(screen.width, screen.height) < 600 ? "phone" : "pc",
      cores: navigator.hardwareConcurrency,
      cpu_pressure: PRESSURES[pressure],
      dropped_frames: dropped,
    });
  }

  // False if the subject would rather watch it again.
  async function vote(state, step, revision, replay) {
    const answers = { revision };
    for (const question of state.questions) {
      const choices = words[`${question}_labels`].map((label, n) => ({ label, value: 5 - n, key: `${5 - n}`, kind: "choice" }));
      answers[question] = await ask(words[question], "", [...choices, replay && { label: words.replay, kind: "aside" }]);
      if (!answers[question]) return false;
    }
    await call(`${step}/vote`, answers);
    return true;
  }

  async function clip(state) {
    const back = state.back && { label: words.back, value: "back", kind: "aside" };
    const change = () => vote(state, state.back.step, state.back.revision, false);
    if (state.played && (await vote(state, state.step, 0, state.replay))) return;
    if (state.opening && (await ask(words.title, words[state.opening], [{ label: words.next }, back]))) return change();
    ask(state.count, words.loading, []);
    const film = state.live ? null : await call(`${state.step}/clip`, undefined, (response) => response.blob());
    if (await ask(state.count, "", [{ label: words.play }, !state.played && back])) return change();
    await play(state, film);
  }

  async function sit() {
    for (;;) {
      try {
        const state = await call("state");
        words = state.wording;
        document.title = words.title;
        document.documentElement.lang = words.language;
        document.documentElement.dir = /^(ar|fa|he|ur)\b/.test(words.language) ? "rtl" : "ltr";
        if (state.page === "form") await fillIn(state.form);
        else if (state.page === "clip") await clip(state);
        else if (await ask(words.title, words.thanks, [state.back && { label: words.back, value: true, kind: "aside" }])) {
          await vote(state, state.back.step, state.back.revision, false);
        }
      } catch (error) {
        if (!(error instanceof OutOfTurn)) await ask(words.title, words.failed, [{ label: words.next }]);
      }
    }
  }

  // Only some browsers tell how busy the processor is, and only on localhost or over HTTPS.
  if (window.PressureObserver) {
    const note = (records) => (pressure = Math.max(pressure, ...records.map((record) => PRESSURES.indexOf(record.state))));
    new PressureObserver(note).observe("cpu").catch(() => {});
  }
  sit();
})();
