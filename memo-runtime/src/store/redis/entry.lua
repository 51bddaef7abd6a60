-- Changes one entry. Its record and its lease share a hash, so a script needs only one cluster
-- slot, and SCAN cannot miss a lease that turns into a record.
--
-- A full server refuses a script's write only if that is its first, so HSET comes before removals.
local key, action, owner = KEYS[1], ARGV[1], ARGV[2]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local kind = redis.call('TYPE', key).ok
if kind ~= 'hash' and kind ~= 'none' then redis.call('DEL', key) end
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
  elseif old[1] ~= owner then
    return 0
  end
  if ARGV[3] then
    local ends = ARGV[4] and now + ARGV[4] or -1
    -- If the record is refused, the lease ends all the same.
    local written = redis.pcall('HSET', key, 'record', ARGV[3], 'until', ends)
    if type(written) == 'table' then answer = written else keep = ends end
  end
  lease = 0
  redis.call('HDEL', key, 'owner', 'lease')
end

if keep < 0 then
  redis.call('PERSIST', key)
elseif math.max(keep, lease) > now then
  redis.call('PEXPIREAT', key, math.max(keep, lease))
else
  redis.call('DEL', key)
end
return answer
