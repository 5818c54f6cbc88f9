-- For wrk: each request is a new decision for a random patient. Arguments: path, token, patients, run.
local path, headers, patients, run
local sent = 0

function init(args)
  path, patients, run = args[1], tonumber(args[3]), args[4]
  headers = {["Authorization"] = "Bearer " .. args[2], ["Content-Type"] = "application/json"}
  math.randomseed(tonumber(run))
end

function request()
  sent = sent + 1
  local route = string.format("%s/patients/p%06d/decisions", path, math.random(0, patients - 1))
  local body = string.format('{"key": "r%s-%d", "state": {"opened_app": %d}}',
    run, sent, math.random(0, 1))
  return wrk.format("POST", route, headers, body)
end

function done(summary, latency)
  local errors = summary.errors
  print(summary.requests / summary.duration * 1e6, latency:percentile(99) / 1000,
    errors.status + errors.timeout + errors.read + errors.write + errors.connect)
end
