-- Adds to a row of counters. Every key is plainly one of KEYS: the counters, the count of calls.
for column = 1, 50 do
  redis.call('HINCRBY', KEYS[1], column, 1)
end
return redis.call('INCR', KEYS[2])
