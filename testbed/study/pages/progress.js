// Keeps the progress page up to date. It does not reload, since a reload without a server ends on an error page.
const PERIOD_MS = 3000;
const TIMEOUT_MS = 30000;
const notice = document.getElementById("notice");

async function refresh() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    if (response.ok) {
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      const shown = document.getElementById("progress");
      const latest = page.getElementById("progress");
      // Replacing it takes the focus and the selection away.
      if (!shown.isEqualNode(latest)) shown.replaceWith(latest);
      notice.textContent = "";
    } else {
      notice.textContent = `The server answers with status ${response.status}, so these counts may be old. Trying again…`;
    }
  } catch {
    notice.textContent = "The server cannot be reached, so these counts may be old. Trying again…";
  }
  setTimeout(refresh, PERIOD_MS);
}

setTimeout(refresh, PERIOD_MS);
