-- Appends to the log, or reads it from a given notice on. Scores count up from the first notice.
local key, action, notice = KEYS[1], ARGV[1], ARGV[2]
local kind = redis.call('TYPE', key).ok

if action == 'read' then
  if kind ~= 'zset' then return {} end
  return redis.call('ZRANGE', key, redis.call('ZRANK', key, notice) or -1, -1)
end

if kind ~= 'zset' and kind ~= 'none' then redis.call('DEL', key) end
local score = (redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] or 0) + 1
if type(redis.pcall('ZADD', key, 'NX', score, notice)) == 'table' then
  -- Invalidations must get through a full server, which takes any write after a removal. The
  -- oldest notice makes room, unless the log is so short that readers would find gaps.
  local short = #redis.call('ZRANGE', key, 63, 63) == 0
  redis.call('ZREMRANGEBYRANK', key, short and 1 or 0, 0)
  redis.call('ZADD', key, 'NX', score, notice)
end
return redis.call('ZREMRANGEBYRANK', key, 0, -4097)
