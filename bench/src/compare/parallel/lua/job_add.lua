-- KEYS: waiting, last id, events, the marker that workers block on. ARGV: prefix, payload.
local call = redis.call
local id = call('INCR', KEYS[2])
call('HSET', ARGV[1] .. id, 'payload', ARGV[2])
call('LPUSH', KEYS[1], id)
call('ZADD', KEYS[4], 0, 'ready')
call('XADD', KEYS[3], 'MAXLEN', '~', 100, '*', 'job', id, 'state', 'waiting')
return id
