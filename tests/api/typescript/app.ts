// An app, typed by the documents that the service gives. Each expected error must occur.
import createClient from "openapi-fetch";
import type { paths as Service } from "./service.js";
import type { paths as Study } from "./study.js";

const DECISIONS = "/v1/studies/{study}/patients/{patient}/decisions";
const params = { path: { study: "typed", patient: "p17" } } as const;
const connection = (baseUrl: string, token: string) => ({
  baseUrl,
  headers: { Authorization: `Bearer ${token}` },
});

export async function decide(url: string, token: string) {
  const api = createClient<Study>(connection(url, token));
  const state = { steps: 120, place: "home", weekend: true } as const;
  const { data, error } = await api.POST(DECISIONS, { params, body: { key: "first", state } });
  if (error) throw new Error(error.code);
  const action: "none" | "prompt" = data.action;
  const reported = await api.PUT(`${DECISIONS}/{key}/outcome`, {
    params: { path: { ...params.path, key: data.key } },
    body: { outcome: { utility: 1.5 } },
  });
  const again = await api.POST(DECISIONS, {
    params,
    body: { key: "first", state: { steps: 1, place: "work" } },
  });
  const outcome = reported.data?.outcome;
  return { action, chance: data.probabilities[action], outcome, code: again.error?.code };
}

export async function administer(url: string, token: string) {
  const api = createClient<Service>(connection(url, token));
  const study = { name: "made", actions: { combine: ["a"] }, state: { mood: { levels: [1, 2] } } };
  await api.POST("/v1/studies", { body: study });
  const path = { study: "made", patient: "p17" };
  await api.POST(DECISIONS, { params: { path }, body: { key: "first", state: { mood: 2 } } });
  const amended = await api.POST("/v1/studies/{study}/revisions", {
    params: { path },
    body: { randomization: { floor: 0.1 }, reason: "asked by the board" },
  });
  return amended.data?.definition.randomization?.floor;
}

export function mistakes(api: ReturnType<typeof createClient<Study>>, key: string) {
  // @ts-expect-error: a misspelt state
  api.POST(DECISIONS, { params, body: { key, state: { stesp: 1, place: "home" } } });
  // @ts-expect-error: a misspelt state that may be left out
  api.POST(DECISIONS, { params, body: { key, state: { steps: 1, place: "home", wekend: 1 } } });
  // @ts-expect-error: a misspelt level
  api.POST(DECISIONS, { params, body: { key, state: { steps: 1, place: "hoem" } } });
  // @ts-expect-error: text for a number
  api.POST(DECISIONS, { params, body: { key, state: { steps: "1", place: "home" } } });
}
