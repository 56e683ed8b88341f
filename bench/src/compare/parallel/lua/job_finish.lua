-- KEYS: active, finished, events. ARGV: prefix, the worker's token, the job's id.
local call = redis.call
local id = ARGV[3]
local job = ARGV[1] .. id
assert(call('GET', job .. ':lock') == ARGV[2], 'the worker lost its lock')
call('DEL', job .. ':lock')
call('HSET', job, 'result', 'done')
call('ZADD', KEYS[2], id, id)
call('XADD', KEYS[3], 'MAXLEN', '~', 100, '*', 'job', id, 'state', 'finished')
return call('LREM', KEYS[1], -1, id)
