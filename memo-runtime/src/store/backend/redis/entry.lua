-- Changes one entry. The arguments are one of:
--
--   lease    OWNER EXPECTED PERIOD     returns who holds the lease afterwards, or '' for nobody
--   release  OWNER [RECORD [KEEP]]     returns 1 if OWNER had the lease
--   replace  0     [RECORD [KEEP]]     returns 1 if there was a record
--
-- An entry's record and lease share one hash. So the script needs only one slot of a cluster, and
-- SCAN cannot miss a lease that turns into a record. Times are in milliseconds.
--
-- A full server refuses a script's write only if it is the script's first write. So HSET comes
-- before any removal, or the server would grow past its limit.
--
-- While a slot migrates, a node refuses any command on a key that it does not have. So the command
-- that removes the key comes last.
local key, action, owner = KEYS[1], ARGV[1], ARGV[2]
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local NEVER = -1

local kind = redis.call('TYPE', key).ok
if kind ~= 'hash' and kind ~= 'none' then redis.call('DEL', key) end
local fields = redis.call('HMGET', key, 'owner', 'lease', 'until')
local last_owner = fields[1]
local lease_end = tonumber(fields[2]) or 0
local record_end = tonumber(fields[3]) or 0
local reply = 1

if action == 'lease' then
  local expected, period = ARGV[3], ARGV[4]
  local holder = lease_end > now and last_owner or ''
  if holder ~= expected then return holder end
  lease_end = now + period
  redis.call('HSET', key, 'owner', owner, 'lease', lease_end)
  reply = owner
else
  local record, keep = ARGV[3], ARGV[4]
  if action == 'replace' then
    reply = (record_end < 0 or record_end > now) and 1 or 0
    record_end = 0
  elseif last_owner ~= owner then
    return 0
  end
  if record then
    local new_end = keep and now + keep or NEVER
    -- If the server refuses the record, the lease must still end. The refusal is then the reply.
    local written = redis.pcall('HSET', key, 'record', record, 'until', new_end)
    if type(written) == 'table' then reply = written else record_end = new_end end
  end
  lease_end = 0
end

-- The key lasts as long as its record or its lease.
if record_end >= 0 and math.max(record_end, lease_end) <= now then
  redis.call('DEL', key)
  return reply
end
if lease_end == 0 then redis.call('HDEL', key, 'owner', 'lease') end
if record_end < 0 then
  redis.call('PERSIST', key)
else
  redis.call('PEXPIREAT', key, math.max(record_end, lease_end))
end
return reply
