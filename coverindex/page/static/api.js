// Talks to the server. Every failure is an Error whose message can be shown as it is.

import { byId } from "./dom.js";

const UNREACHABLE = "The server cannot be reached. Check that coverindex ui is still running.";
let signingIn = null;

/** The reason to abort `follow` with, if the job is to go on without the page. */
export const DETACHED = new Error("The page no longer follows this work.");

/** The response to a request, after asking for the token if the server wants it. */
export async function request(method, path, body, signal) {
  const options = { method, signal, body: body && JSON.stringify(body) };
  const response = await fetch(`api/${path}`, options).catch((error) => {
    throw signal?.aborted ? error : new Error(UNREACHABLE);
  });
  if (response.status === 401) {
    await (signingIn ??= signIn().finally(() => (signingIn = null)));
    return request(method, path, body, signal);
  }
  if (!response.ok) throw refusal(response.status, await response.text());
  return response;
}

export async function get(path, parameters = {}, signal = undefined) {
  return (await request("GET", `${path}?${new URLSearchParams(parameters)}`, null, signal)).json();
}

export async function post(path, body, signal) {
  return (await request("POST", path, body, signal)).json();
}

/** Send a file, and return its name for later requests. `fetch` cannot report this progress. */
export async function upload(file, report, signal) {
  // Asked first, since a server that refuses an upload halfway only seems to hang up.
  const limit = (await get("index", {}, signal)).max_upload_mib;
  if (file.size > limit * 2 ** 20) {
    throw new Error(`${file.name}: is too large: the server's limit is ${limit} MiB`);
  }
  await file.slice(0, 1).arrayBuffer().catch(() => {
    throw new Error(`${file.name}: cannot be read. Drop one file, and not a folder.`);
  });
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    const sending = new XMLHttpRequest();
    const warn = (event) => event.preventDefault(); // Only an upload is lost by a reload.
    addEventListener("beforeunload", warn);
    sending.onloadend = () => removeEventListener("beforeunload", warn);
    sending.open("POST", `api/files?${new URLSearchParams({ name: file.name })}`);
    sending.upload.onprogress = ({ loaded, total }) =>
      report({ stage: `Reading ${file.name}`, done: loaded, total });
    sending.onload = () => {
      if (sending.status === 200) resolve(JSON.parse(sending.responseText));
      else reject(refusal(sending.status, sending.responseText));
    };
    sending.onerror = () => reject(new Error(UNREACHABLE));
    sending.onabort = () => reject(signal.reason);
    signal.addEventListener("abort", () => sending.abort());
    sending.send(file);
  });
}

/** Report a job's progress until it ends, and return its result. `signal` cancels it. */
export async function follow(job, report, signal) {
  const path = `jobs/${job.id}`;
  const cancel = () => {
    if (signal.reason === DETACHED) return;
    fetch(`api/${path}`, { method: "DELETE", keepalive: true }).catch(() => {});
  };
  if (signal.aborted) cancel();
  signal.addEventListener("abort", cancel);
  try {
    while (job.state === "running") {
      report(job);
      job = await get(path, {}, signal);
    }
  } finally {
    signal.removeEventListener("abort", cancel);
  }
  if (job.state !== "done") throw new Error(job.error ?? "The work was cancelled.");
  return job.result;
}

function refusal(status, text) {
  try {
    return new Error(JSON.parse(text).error);
  } catch {
    return new Error(`The server failed (status ${status}); its terminal may say why.`);
  }
}

function signIn() {
  const dialog = byId("sign-in");
  const [input, problem] = [dialog.querySelector("input"), dialog.querySelector(".error")];
  dialog.onclose = () => dialog.showModal(); // Nothing works without it.
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.querySelector("form").onsubmit = async (event) => {
      event.preventDefault();
      const token = input.value.trim();
      const options = { method: "POST", headers: { Authorization: `Bearer ${token}` } };
      // A token is printable ASCII, and a header could not carry some other letters.
      const isValid = /^[!-~]+$/.test(token);
      const response = isValid ? await fetch("api/session", options).catch(() => null) : { ok: false };
      problem.textContent = response?.ok ? "" : response ? "That token is wrong." : UNREACHABLE;
      if (!response?.ok) return input.select();
      input.value = "";
      dialog.onclose = null;
      dialog.close();
      resolve();
    };
  });
}
