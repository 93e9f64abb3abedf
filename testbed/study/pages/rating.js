// A subject's test session. The server says where it stands, and this shows that.
import { ask, fillIn, inform, setWording, words } from "./cards.js";
import { call, deliver, deliverUnsent, RequestError } from "./server.js";
import { load, playTrial } from "./trial.js";

// With this the server can distinguish a repeated vote from another tab's.
const TAB = crypto.getRandomValues(new Uint32Array(2)).join("-");
// The steps at which the subject has read that the clip before was skipped.
const informedAt = new Set();

function gradesFor(question) {
  return words[`${question}_labels`].map((label, number) => {
    const grade = 5 - number;
    return { label, value: grade, key: String(grade), kind: "choice" };
  });
}

// Asks the questions and stores the vote. Gives false if the subject would rather watch the clip again.
async function vote(questions, step, revision, mayReplay) {
  const answers = { revision, tab: TAB };
  const replay = mayReplay && { label: words.replay, kind: "aside" };
  for (const question of questions) {
    answers[question] = await ask(words[question], "", [...gradesFor(question), replay]);
    if (!answers[question]) return false;
  }
  await deliver(`${step}/vote`, answers);
  return true;
}

function backButton(state) {
  return state.back && { label: words.back, value: true, kind: "aside" };
}

function changeLastVote(state) {
  return vote(state.questions, state.back.step, state.back.revision, false);
}

async function runStep(state) {
  if (state.played && (await vote(state.questions, state.step, 0, state.replay))) return;
  const back = !state.played && backButton(state);
  if (state.opening && (await ask(words.title, words[state.opening], [{ label: words.next }, back]))) {
    await changeLastVote(state);
    return;
  }
  const clip = state.live ? null : await load(state);
  const goesBack = await ask(state.count, state.again ? words.again : "", [{ label: words.play }, back]);
  if (goesBack) await changeLastVote(state);
  else await playTrial(state, clip);
}

async function showState() {
  await deliverUnsent();
  const state = await call("state");
  setWording(state.wording);
  if (state.skipped && !informedAt.has(state.step)) {
    informedAt.add(state.step);
    await inform(words.skipped);
  }
  if (state.page === "form") await call("form", await fillIn(state.form));
  else if (state.page === "clip") await runStep(state);
  else if (await ask(words.title, words.thanks, [backButton(state)])) await changeLastVote(state);
}

async function runSession() {
  for (;;) {
    try {
      await showState();
    } catch (error) {
      // The next request shows that the server is away, for as long as it is.
      if (error.wording === "offline") continue;
      await inform(error instanceof RequestError ? words[error.wording] : words.failed);
    }
  }
}

runSession();
