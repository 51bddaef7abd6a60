-- Appends to the log, or reads it from a given notice on. Scores count up from the first notice.
local key, action, notice = KEYS[1], ARGV[1], ARGV[2]
local kind = redis.call('TYPE', key).ok

if action == 'read' then
  if kind ~= 'zset' then return {} end
  return redis.call('ZRANGE', key, redis.call('ZRANK', key, notice) or -1, -1)
end

if kind ~= 'zset' then redis.call('DEL', key) end
redis.call('ZREMRANGEBYRANK', key, 0, -4096)
local newest = redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')
return redis.call('ZADD', key, 'NX', (newest[2] or 0) + 1, notice)
