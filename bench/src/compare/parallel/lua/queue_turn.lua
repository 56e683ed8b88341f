-- Takes jobs through a queue, in the manner of queue libraries: redis.call has an alias, and a
-- job's keys are built from a prefix in ARGV, so the source does not show which keys are used.
-- KEYS: waiting, active, last id, events, the count of calls. ARGV: prefix, payload.
local call = redis.call
local prefix, payload = ARGV[1], ARGV[2]

local function announce(id, state)
  call('XADD', KEYS[4], 'MAXLEN', '~', 10, '*', 'job', id, 'state', state)
end

local function add()
  local id = call('INCR', KEYS[3])
  call('HSET', prefix .. id, 'payload', payload, 'attempts', 0)
  call('LPUSH', KEYS[1], id)
  announce(id, 'waiting')
end

local function work()
  local id = call('RPOPLPUSH', KEYS[1], KEYS[2])
  local job = prefix .. id
  call('SET', job .. ':lock', 'worker', 'PX', 30000)
  call('HINCRBY', job, 'attempts', 1)
  assert(call('HGET', job, 'payload') == payload, 'a job lost its payload')
  assert(call('LREM', KEYS[2], -1, id) == 1, 'a job left the active list')
  assert(call('DEL', job, job .. ':lock') == 2, 'a job lost a key')
  announce(id, 'finished')
end

for _ = 1, 4 do
  add()
  work()
end
return call('INCR', KEYS[5])
