-- Changes one entry. Its record and its lease share a hash, so a script needs only one cluster
-- slot, and SCAN cannot miss a lease that turns into a record.
local key, action, owner = KEYS[1], ARGV[1], ARGV[2]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

if redis.call('TYPE', key).ok ~= 'hash' then redis.call('DEL', key) end
local old = redis.call('HMGET', key, 'owner', 'lease', 'until')
local lease, keep = tonumber(old[2]) or 0, tonumber(old[3]) or 0
local answer = 1

if action == 'lease' then
  local holder = lease > now and old[1] or ''
  if holder ~= ARGV[3] then return holder end
  lease, answer = now + ARGV[4], owner
  redis.call('HSET', key, 'owner', owner, 'lease', lease)
else
  if action == 'replace' then
    answer = (keep < 0 or keep > now) and 1 or 0
    keep = 0
    redis.call('DEL', key)
  elseif old[1] ~= owner then
    return 0
  end
  if ARGV[3] then
    keep = ARGV[4] and now + ARGV[4] or -1
    redis.call('HSET', key, 'record', ARGV[3], 'until', keep)
  end
  lease = 0
  redis.call('HDEL', key, 'owner', 'lease')
end

if keep < 0 then
  redis.call('PERSIST', key)
else
  redis.call('PEXPIREAT', key, math.max(keep, lease))
end
return answer
