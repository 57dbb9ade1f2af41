-- Writes one replica's record and returns the others', in one atomic step. `store.rs` says what each value means.
--
-- Format 1 is one hash, so it lies in one slot of a Redis Cluster:
--   format            1
--   learning_until    milliseconds by the store's clock
--   member:<id>       "<sequence> <time of writing>", and " left" if it has
--   record:<id>       bytes, which only replicas read

---@class Member
---@field id string
---@field sequence number
---@field written_at number
---@field has_left boolean

local key = KEYS[1]
local id, record = ARGV[1], ARGV[2]
local sequence, answered = assert(tonumber(ARGV[3])), assert(tonumber(ARGV[4]))
local lease, replicas = assert(tonumber(ARGV[5])), assert(tonumber(ARGV[6]))
local FIRST_KNOWN = 7
-- For so many leases the hash outlasts its last call, and a replica that has left is remembered.
local KEPT_LEASES = 20

local format = redis.call('HGET', key, 'format')
if format and format ~= '1' then
  return redis.error_reply('FAIRLINKFORMAT it is in format ' .. format .. ', and this release reads format 1')
end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

---@param member_id string
---@return Member
local function read_member(member_id)
  local text = redis.call('HGET', key, 'member:' .. member_id) or '0 0'
  local last, written_at, rest = string.match(text, '^(%d+) (%d+)(.*)$')
  return {
    id = member_id,
    sequence = assert(tonumber(last)),
    written_at = assert(tonumber(written_at)),
    has_left = rest ~= '',
  }
end

local own = read_member(id)
if not format or own.sequence < answered then
  redis.call('HSET', key, 'format', '1', 'learning_until', string.format('%.0f', now + lease))
  for position = FIRST_KNOWN, #ARGV do
    redis.call('HSETNX', key, 'member:' .. ARGV[position], '0 0')
  end
end
if sequence > own.sequence then
  local member = string.format('%.0f %.0f', sequence, now)
  if record == '' then
    redis.call('HSET', key, 'member:' .. id, member .. ' left')
    redis.call('HDEL', key, 'record:' .. id)
  else
    redis.call('HSET', key, 'member:' .. id, member, 'record:' .. id, record)
  end
end

---@type Member[], Member[]
local live, silent = {}, {}
for _, field in ipairs(redis.call('HKEYS', key)) do
  local member_id = string.match(field, '^member:(.*)$')
  local member = member_id and read_member(member_id)
  if member and member.has_left then
    if now - member.written_at >= KEPT_LEASES * lease then
      redis.call('HDEL', key, field)
    end
  elseif member and now - member.written_at < lease then
    table.insert(live, member)
  elseif member then
    redis.call('HDEL', key, 'record:' .. member_id)
    table.insert(silent, member)
  end
end
table.sort(silent, function(a, b)
  return a.written_at > b.written_at or (a.written_at == b.written_at and a.id < b.id)
end)
while #silent > 0 and #live + #silent > replicas do
  redis.call('HDEL', key, 'member:' .. table.remove(silent).id)
end

local others = {}
for _, members in ipairs({ live, silent }) do
  for _, member in ipairs(members) do
    if member.id ~= id then
      local bytes = redis.call('HGET', key, 'record:' .. member.id) or ''
      table.insert(others, { member.id, member.written_at, bytes })
    end
  end
end
local learning_until = tonumber(redis.call('HGET', key, 'learning_until'))
if #live + #silent == 0 then
  redis.call('DEL', key)
else
  redis.call('PEXPIRE', key, KEPT_LEASES * lease)
end
return { now, learning_until, others }
