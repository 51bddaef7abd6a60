-- Appends to the log of notices, or reads it. The arguments are one of:
--
--   append NOTICE
--   read   NOTICE     returns the log from NOTICE on, or the newest notice if NOTICE is not in it
--
-- The log is a sorted set of the newest 4,096 notices. Each has a score one higher than the last.
local key, action, notice = KEYS[1], ARGV[1], ARGV[2]
local kind = redis.call('TYPE', key).ok

if action == 'read' then
  if kind ~= 'zset' then return {} end
  return redis.call('ZRANGE', key, redis.call('ZRANK', key, notice) or -1, -1)
end

if kind ~= 'zset' and kind ~= 'none' then redis.call('DEL', key) end
local score = (redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] or 0) + 1
local was_refused = type(redis.pcall('ZADD', key, 'NX', score, notice)) == 'table'
if was_refused then
  -- Invalidations must get through a full server, which accepts any write that follows a removal.
  -- So the oldest notice is removed. In a log of fewer than 64 notices that would make readers find
  -- gaps, so there the removal is of an empty range.
  local is_short = #redis.call('ZRANGE', key, 63, 63) == 0
  redis.call('ZREMRANGEBYRANK', key, is_short and 1 or 0, 0)
  redis.call('ZADD', key, 'NX', score, notice)
end
return redis.call('ZREMRANGEBYRANK', key, 0, -4097)
