-- KEYS: waiting, active, events, marker. ARGV: prefix, the worker's token.
local call = redis.call
local id = call('RPOPLPUSH', KEYS[1], KEYS[2])
if not id then
  return 'none'
end
local job = ARGV[1] .. id
call('SET', job .. ':lock', ARGV[2], 'PX', 30000)
call('XADD', KEYS[3], 'MAXLEN', '~', 100, '*', 'job', id, 'state', 'active')
-- More jobs may be waiting, so another worker should look.
call('ZADD', KEYS[4], 0, 'ready')
return { id, call('HGET', job, 'payload') }
