// Every page works without this script. It saves reloading, and follows a sign-in link.
"use strict";

const live = [...document.querySelectorAll("[data-live]")];
// A part is replaced only when the service has changed it, so that focus and open details stay.
const served = new Map(live.map((part) => [part, part.innerHTML]));
let latest = 0;

// Ask for this page again, and take over the parts that are marked data-live.
async function refresh(address, options) {
  const turn = ++latest;
  const reply = await fetch(address, options);
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  if (turn !== latest) return;
  if (reply.redirected) return location.reload(); // signed out meanwhile
  if (!reply.ok) throw new Error(reply.statusText);
  for (const part of live) {
    const fresh = page.getElementById(part.id);
    if (fresh.innerHTML !== served.get(part)) {
      served.set(part, fresh.innerHTML);
      part.replaceChildren(...fresh.childNodes);
    }
    part.toggleAttribute("data-busy", fresh.hasAttribute("data-busy"));
    part.classList.remove("stale");
  }
  walkCharts();
}

function notice(text) {
  const paragraph = document.createElement("p");
  paragraph.className = "notice bad";
  paragraph.textContent = text;
  return paragraph;
}

function answerAsTheyType(form) {
  let timer;
  // An answer to another state must never pass for the answer to this one.
  function withdraw(text) {
    document.getElementById("options").replaceChildren(notice(text));
    document.getElementById("options").classList.remove("stale");
    document.getElementById("why").replaceChildren();
    served.clear();
  }
  function ask(delay) {
    latest++;
    clearTimeout(timer);
    for (const part of live) part.classList.add("stale");
    timer = setTimeout(() => {
      // The browser sends half a number as no number, which would be read as "left out".
      if ([...form.elements].some((one) => one.validity.badInput)) {
        return withdraw("Finish typing the number to see the options.");
      }
      const body = new URLSearchParams(new FormData(form));
      // The tab's history keeps the state for the Back button. It stays out of the address.
      history.replaceState([...body].filter(([name]) => /^(state\.|curve$)/.test(name)), "");
      const turn = latest + 1;
      refresh(form.action, { method: "POST", body }).catch(() => {
        if (turn === latest) withdraw("The service did not answer. Reload the page to try again.");
      });
    }, delay);
  }
  form.addEventListener("input", () => ask(250));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    ask(0);
    document.getElementById("options").scrollIntoView({ block: "nearest" });
  });
  if (history.state) {
    for (const [name, value] of history.state) {
      if (form.elements[name]) form.elements[name].value = value;
    }
    ask(0);
  }
}

// A new page could not be given the chosen file, so this one stays and shows the result.
function keepTheFile(form) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const body = new FormData(form, event.submitter);
    const buttons = form.querySelectorAll("button");
    for (const button of buttons) button.disabled = true;
    let page = new Document();
    try {
      const reply = await fetch(form.action, { method: "POST", body });
      page = new DOMParser().parseFromString(await reply.text(), "text/html");
    } finally {
      for (const button of buttons) button.disabled = false;
      for (const id of ["refusal", "result"]) {
        document.getElementById(id).replaceChildren(...(page.getElementById(id)?.childNodes ?? []));
      }
      if (!page.getElementById("result")) {
        const cure = "Check in another tab that you are signed in, and then send the file again.";
        document.getElementById("refusal").append(notice(`The file was not accepted. ${cure}`));
      }
      scrollTo(0, 0);
    }
  });
}

async function followFit() {
  while (document.querySelector("[data-busy]")) {
    await new Promise((resume) => setTimeout(resume, 1000));
    await refresh(document.body.dataset.address).catch(() => {}); // the next turn tries again
  }
}

// The token follows a #, which browsers send to no server and so to no log.
function signInFromLink(form) {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  history.replaceState(null, "", location.pathname + location.search);
  form.elements.token.value = token;
  form.submit();
}

// A chart is one stop of the Tab key, and the arrow keys walk through its values.
function walkCharts() {
  for (const point of document.querySelectorAll(".point + .point")) point.tabIndex = -1;
}

addEventListener("keydown", (event) => {
  if (!event.target.matches(".point")) return;
  const points = [...event.target.closest(".chart").querySelectorAll(".point")];
  const here = points.indexOf(event.target);
  const steps = { ArrowLeft: -1, ArrowUp: -1, ArrowRight: 1, ArrowDown: 1 };
  const there = { Home: 0, End: points.length - 1 }[event.key] ?? here + steps[event.key];
  if (Number.isNaN(there)) return;
  event.preventDefault();
  points[there]?.focus();
});

// Put the cursor on the line of a study file that was refused.
function selectLine(area) {
  const lines = area.value.split("\n");
  const before = lines.slice(0, area.dataset.line - 1);
  const start = before.reduce((length, line) => length + line.length + 1, 0);
  area.focus({ preventScroll: true });
  area.setSelectionRange(start, start + (lines[before.length] ?? "").length);
  area.scrollTop = (area.scrollHeight * (before.length - 5)) / lines.length;
}

document.querySelectorAll("textarea[data-line]").forEach(selectLine);
document.querySelectorAll("form#import").forEach(keepTheFile);
walkCharts();
const [whatIf, signIn] = ["what-if", "sign-in"].map((id) => document.getElementById(id));
if (whatIf) answerAsTheyType(whatIf);
if (signIn) {
  signInFromLink(signIn);
  addEventListener("hashchange", () => signInFromLink(signIn));
}
followFit();
