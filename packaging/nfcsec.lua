-- Wireshark dissector for the traces that "nfcsec --trace" writes: NFC-DEP, NFC-SEC, its APDUs and TAEP.
-- Copy it to Wireshark's plugin folder, or run: tshark -X lua_script:nfcsec.lua -r FILE
-- It decrypts nothing. To see the data of ENCs and the two-way stream, name the output of
-- "nfcsec decode FILE --keylog KEYS --json" in its preference: -o nfcsec_sec.decoded:FILE.json

local reader = Proto("nfcsec_reader", "nfcsec reader command")
local link = Proto("nfcsec_link", "nfcsec link activation")
local dep = Proto("nfcsec_dep", "NFC-DEP")
local capdu = Proto("nfcsec_capdu", "NFC-SEC command APDU")
local rapdu = Proto("nfcsec_rapdu", "NFC-SEC response APDU")
local sec = Proto("nfcsec_sec", "NFC-SEC")
local stream = Proto("nfcsec_stream", "nfcsec two-way stream")
local taep = Proto("nfcsec_taep", "TAEP")
local apdu = Proto("nfcsec_apdu", "nfcsec card APDU")

-- Lua 5.2 has no bit operators, and later ones no bit32.
local function bits(value, low, count) return math.floor(value / 2 ^ low) % math.floor(2 ^ count) end

local function name_packet(pinfo, protocol, info)
	pinfo.cols.protocol = protocol
	pinfo.cols.info = info
end

-- recall notes a value under a topic, if one is given, and returns the latest up to this packet.
-- Each trace in a merged capture has its own source port, and so its own values. Only Wireshark's
-- first pass sees the packets in order, so that pass keeps the answer for each packet.
local latest, recalled
function link.init() latest, recalled = {}, {} end

local function recall(pinfo, topic, value)
	if not pinfo.visited then
		local key = topic .. pinfo.src_port
		latest[key] = value or latest[key]
		recalled[pinfo.number] = latest[key]
	end
	return recalled[pinfo.number]
end

local function snapped(tvb) return tvb:len() < tvb:reported_len() end

-- Reader commands and card APDUs are shown as they are, with the name of any PN532 command.

local chip_commands = {
	[0x00] = "Diagnose", [0x02] = "GetFirmwareVersion", [0x06] = "ReadRegister", [0x08] = "WriteRegister", [0x10] = "SetSerialBaudRate",
	[0x12] = "SetParameters", [0x14] = "SAMConfiguration", [0x16] = "PowerDown", [0x32] = "RFConfiguration", [0x40] = "InDataExchange", [0x42] = "InCommunicateThru",
	[0x4a] = "InListPassiveTarget", [0x4e] = "InPSL", [0x52] = "InRelease", [0x56] = "InJumpForDEP", [0x86] = "TgGetData",
	[0x88] = "TgGetInitiatorCommand", [0x8c] = "TgInitAsTarget", [0x8e] = "TgSetData", [0x90] = "TgResponseToInitiator", [0x94] = "TgSetMetaData",
}

local function chip_command(tvb)
	if tvb:len() < 2 then return nil end
	local at = 0
	if tvb:len() > 6 and tvb(0, 4):uint() == 0xff000000 then at = 5 end -- an ACR122U's header
	local direction, code = tvb(at, 1):uint(), tvb(at + 1, 1):uint()
	if direction == 0xd4 and chip_commands[code] then return "PN532 " .. chip_commands[code] end
	if direction == 0xd5 and chip_commands[code - 1] then return "PN532 " .. chip_commands[code - 1] .. " reply" end
	return nil
end

for proto, label in pairs({ [reader] = "reader", [apdu] = "APDU" }) do
	local data = ProtoField.bytes("nfcsec_" .. label:lower() .. ".data", "Data")
	proto.fields = { data }
	function proto.dissector(tvb, pinfo, tree)
		local info = tvb:reported_len() .. " bytes"
		local command = label == "reader" and chip_command(tvb)
		if command then info = command .. ", " .. info end
		name_packet(pinfo, label, info)
		if tvb:len() > 0 then tree:add(proto, tvb()):add(data, tvb()) end
	end
end

-- NFC-DEP

local commands = {}
for code, name in pairs({ [0] = "ATR", [2] = "WUP", [4] = "PSL", [6] = "DEP", [8] = "DSL", [10] = "RLS" }) do
	commands[0xd400 + code] = name .. "_REQ"
	commands[0xd501 + code] = name .. "_RES"
end
local kinds = {
	[0] = "information", "information, more", "protected", "protected, more", "ACK", "NACK", [8] = "ATN", [9] = "RTOX",
}
local rates = { [0] = "106", "212", "424" }
local dep_fields = {
	command = ProtoField.uint16("nfcsec_dep.command", "Command", base.HEX, commands),
	nfcid3 = ProtoField.bytes("nfcsec_dep.nfcid3", "NFCID3"),
	did = ProtoField.uint8("nfcsec_dep.did", "DID"),
	wt = ProtoField.uint8("nfcsec_dep.wt", "WT", base.DEC, nil, 0x0f),
	secure = ProtoField.bool("nfcsec_dep.secure", "NFC-SEC announced", 8, nil, 0x80),
	lr = ProtoField.uint8("nfcsec_dep.lr", "LR", base.DEC, { [0] = "64", "128", "192", "254" }, 0x30),
	general = ProtoField.bytes("nfcsec_dep.general", "General bytes"),
	rate = ProtoField.uint8("nfcsec_dep.rate", "Rate in kbit/s", base.DEC, rates, 0x07),
	kind = ProtoField.uint8("nfcsec_dep.kind", "Kind", base.DEC, kinds, 0xf0),
	pni = ProtoField.uint8("nfcsec_dep.pni", "PNI", base.DEC, nil, 0x03),
	data = ProtoField.bytes("nfcsec_dep.data", "Data"),
}
dep.fields = dep_fields

local pp_offsets = { ATR_REQ = 15, ATR_RES = 16 }

local function dissect_dep(tvb, pinfo, root)
	local tree, size = root:add(dep, tvb()), tvb:len()
	if size < 2 then return end
	local name = commands[tvb(0, 2):uint()] or "unknown"
	tree:add(dep_fields.command, tvb(0, 2))
	local pp = pp_offsets[name]
	if pp and size > pp then
		tree:add(dep_fields.nfcid3, tvb(2, 10))
		tree:add(dep_fields.did, tvb(12, 1))
		if name == "ATR_RES" then tree:add(dep_fields.wt, tvb(15, 1)) end
		tree:add(dep_fields.secure, tvb(pp, 1))
		tree:add(dep_fields.lr, tvb(pp, 1))
		if size > pp + 1 then tree:add(dep_fields.general, tvb(pp + 1)) end
	elseif name == "PSL_REQ" and size > 3 then
		tree:add(dep_fields.rate, tvb(3, 1))
	elseif name:find("^DEP") and size > 2 then
		local pfb = tvb(2, 1)
		local has_did = bits(pfb:uint(), 2, 1) == 1
		local start = has_did and 4 or 3
		tree:add(dep_fields.kind, pfb)
		tree:add(dep_fields.pni, pfb)
		if has_did and size > 3 then tree:add(dep_fields.did, tvb(3, 1)) end
		if size > start then tree:add(dep_fields.data, tvb(start)) end
		name = name .. " " .. (kinds[bits(pfb:uint(), 4, 4)] or "unknown")
	end
	name_packet(pinfo, "NFC-DEP", name)
end
dep.dissector = dissect_dep

function link.dissector(tvb, pinfo, root)
	root:add(link, tvb())
	dissect_dep(tvb, pinfo, root)
end

-- The apdu route. Select, Open and their responses are its activation.

local command_fields = {
	command = ProtoField.string("nfcsec_capdu.command", "Command"),
	aid = ProtoField.bytes("nfcsec_capdu.aid", "AID"),
	version = ProtoField.uint8("nfcsec_capdu.version", "Version"),
	id = ProtoField.bytes("nfcsec_capdu.id", "ID"),
	more = ProtoField.bool("nfcsec_capdu.more", "More to come", 8, nil, 0x10),
	data = ProtoField.bytes("nfcsec_capdu.data", "Data"),
}
local response_fields = {
	version = ProtoField.uint8("nfcsec_rapdu.version", "Highest version"),
	part_size = ProtoField.uint8("nfcsec_rapdu.part_size", "Part size"),
	id = ProtoField.bytes("nfcsec_rapdu.id", "ID"),
	data = ProtoField.bytes("nfcsec_rapdu.data", "Data"),
	status = ProtoField.uint16("nfcsec_rapdu.status", "Status", base.HEX, {
		[0x9000] = "success", [0x6a82] = "no such application", [0x6985] = "out of order", [0x6d00] = "unknown command",
	}),
}
capdu.fields, rapdu.fields = command_fields, response_fields
local instructions = { [0xa4] = "Select", [0x10] = "Open", [0xc2] = "Poll", [0xc0] = "Fetch" }
local data_fields = { Select = command_fields.aid, Open = command_fields.id }

function capdu.dissector(tvb, pinfo, root)
	local name = "command"
	if tvb:len() >= 4 then name = instructions[tvb(1, 1):uint()] or name end
	local size = 0
	if tvb:len() > 5 then size = math.min(tvb(4, 1):uint(), tvb:len() - 5) end
	if name == "Poll" and tvb:reported_len() > 5 then name = "Part" end
	if name == "Select" or name == "Open" then root:add(link, tvb()) end
	local tree = root:add(capdu, tvb())
	tree:add(command_fields.command, name)
	if name == "Open" then tree:add(command_fields.version, tvb(2, 1)) end
	if name == "Part" then tree:add(command_fields.more, tvb(0, 1)) end
	if size > 0 then tree:add(data_fields[name] or command_fields.data, tvb(5, size)) end
	if name == "Part" and bits(tvb(0, 1):uint(), 4, 1) == 1 then name = "Part, more" end
	recall(pinfo, "command", name)
	name_packet(pinfo, "ISO-DEP", name)
end

function rapdu.dissector(tvb, pinfo, root)
	local to = recall(pinfo, "command")
	local size = tvb:len() - 2
	local name = "response"
	if to == "Select" or to == "Open" then
		root:add(link, tvb())
		name = "response to " .. to
	end
	local tree = root:add(rapdu, tvb())
	if size >= 0 and not snapped(tvb) then
		local status = tvb(size, 2):uint()
		local selected = to == "Select" and status == 0x9000
		local is_hello = size >= 12 and tvb(0, 1):uint() < 0x40 -- a card's FCI begins with a higher byte
		if selected and is_hello then
			tree:add(response_fields.version, tvb(0, 1))
			tree:add(response_fields.part_size, tvb(1, 1))
			tree:add(response_fields.id, tvb(2, 10))
		elseif size > 0 then
			tree:add(response_fields.data, tvb(0, size))
		end
		tree:add(response_fields.status, tvb(size, 2))
		if bits(status, 8, 8) == 0x61 then
			name = name .. ", more"
		elseif status ~= 0x9000 then
			name = name .. (", status %04X"):format(status)
		end
	end
	name_packet(pinfo, "ISO-DEP", name)
end

-- The two-way stream

local hello_kinds = { "open", "resume", "decline", "accept", "accept resume" }
local turn_flags = { "more", "end", "failed", "stop", "abort" } -- from the lowest bit
local stream_fields = {
	version = ProtoField.uint8("nfcsec_stream.version", "Version"),
	kind = ProtoField.uint8("nfcsec_stream.kind", "Hello", base.DEC, hello_kinds),
	fingerprint = ProtoField.bytes("nfcsec_stream.fingerprint", "Fingerprint"),
	key = ProtoField.bytes("nfcsec_stream.key", "Stream key"),
	proof = ProtoField.bytes("nfcsec_stream.proof", "Proof"),
	received = ProtoField.uint64("nfcsec_stream.received", "Received"),
	room = ProtoField.uint64("nfcsec_stream.room", "Room"),
	payload = ProtoField.bytes("nfcsec_stream.payload", "Payload"),
}
for i, name in ipairs(turn_flags) do
	local label = name:gsub("^.", string.upper)
	stream_fields[name] = ProtoField.bool("nfcsec_stream." .. name, label, 8, nil, math.floor(2 ^ (i - 1)))
end
stream.fields = stream_fields
local stream_malformed = ProtoExpert.new("nfcsec_stream.malformed", "The message does not fit its layout", expert.group.MALFORMED, expert.severity.ERROR)
stream.experts = { stream_malformed }

-- The fields of 16 bytes that each kind of hello has.
local hello_layouts = {
	open = { "fingerprint", "key" },
	resume = { "fingerprint", "proof" },
	decline = { "fingerprint" },
	accept = {},
	["accept resume"] = { "proof" },
}

-- add_number adds an unsigned LEB128 number, and returns the offset after it, or nil if it does not end.
local function add_number(tvb, tree, at, field)
	local max_size = 9
	local value = UInt64(0)
	for i = 0, math.min(max_size, tvb:len() - at) - 1 do
		local byte = tvb(at + i, 1):uint()
		value = value + UInt64(bits(byte, 0, 7)):lshift(7 * i)
		if byte < 0x80 then
			tree:add(field, tvb(at, i + 1), value)
			return at + i + 1
		end
	end
	return nil
end

-- add_turn and add_hello return a summary, or nil if the message is malformed.
local function add_turn(tvb, tree, at, name)
	if at >= tvb:len() then return nil end
	local words = { name }
	for i, flag in ipairs(turn_flags) do
		tree:add(stream_fields[flag], tvb(at, 1))
		if bits(tvb(at, 1):uint(), i - 1, 1) == 1 then table.insert(words, flag) end
	end
	at = add_number(tvb, tree, at + 1, stream_fields.received)
	at = at and add_number(tvb, tree, at, stream_fields.room)
	if not at then return nil end
	if at < tvb:len() then
		tree:add(stream_fields.payload, tvb(at))
		table.insert(words, (tvb:len() - at) .. " bytes")
	end
	return table.concat(words, ", ")
end

local function add_hello(tvb, tree)
	local at = 9 -- after "nfcsec", the version, "t" and the kind
	if tvb:len() < at then return nil end
	tree:add(stream_fields.version, tvb(6, 1))
	tree:add(stream_fields.kind, tvb(8, 1))
	local kind = hello_kinds[tvb(8, 1):uint()]
	if not kind then return nil end
	for _, name in ipairs(hello_layouts[kind]) do
		if at + 16 > tvb:len() then return nil end
		tree:add(stream_fields[name], tvb(at, 16))
		at = at + 16
	end
	if kind == "decline" then return "hello: decline" end
	return add_turn(tvb, tree, at, "hello: " .. kind)
end

local function dissect_stream(tvb, pinfo, root, is_turn)
	local tree = root:add(stream, tvb())
	local summary
	if is_turn then
		summary = add_turn(tvb, tree, 0, "turn")
	else
		summary = add_hello(tvb, tree)
	end
	if not summary then tree:add_proto_expert_info(stream_malformed) end
	name_packet(pinfo, "NFC-SEC", "ENC, stream " .. (summary or "message, malformed"))
end

-- What "nfcsec decode" has verified and decrypted. It is looked up by the bytes of the ENC, so it also
-- fits a capture that was filtered or merged afterwards.

sec.prefs.decoded = Pref.string("Decoded trace", "", 'A file with the output of "nfcsec decode FILE --keylog KEYS --json"')
local decrypted = {}

function sec.init()
	decrypted = {}
	local path = sec.prefs.decoded
	if path == "" then return end
	local file, open_error = io.open(path, "rb")
	if not file then return report_failure("nfcsec_sec.decoded: " .. open_error) end
	local text = file:read("*a") or ""
	file:close()
	text = text:gsub("%z", "") -- Windows PowerShell saves output as UTF-16
	-- Quotation marks in a peer's text are escaped, so it cannot pass for one of these fields.
	for line in text:gmatch("[^\n]+") do
		local enc = line:match('"hex":"(%x+)"')
		local data = line:match('{"name":"data","value":"(%x+)"')
		if enc and data then
			decrypted[enc] = { data = data, stream = line:match('{"name":"stream","value":"(%a+)') }
		end
	end
	if not next(decrypted) then
		report_failure("nfcsec_sec.decoded: " .. path .. ' has no decrypted data; write it with "nfcsec decode FILE --keylog KEYS --json"')
	end
end

-- NFC-SEC

local messages = { [0] = "ACT_REQ", "ACT_RES", "VFY_REQ", "VFY_RES", "ENC", [6] = "TMN", [15] = "ERROR" }
local sec_fields = {
	svc = ProtoField.uint8("nfcsec.svc", "SVC", base.DEC, { [0] = "SSE", "SCH" }, 0x30),
	msg = ProtoField.uint8("nfcsec.msg", "MSG", base.DEC, messages, 0x0f),
	pid = ProtoField.uint8("nfcsec.pid", "PID"),
	text = ProtoField.stringz("nfcsec.text", "Text"),
	code = ProtoField.uint8("nfcsec.taep_code", "Code", base.DEC, { "TAEP_REQ", "TAEP_RES" }),
	identifier = ProtoField.uint8("nfcsec.taep_identifier", "Identifier"),
	TTP = ProtoField.uint8("nfcsec.ttp", "TTP", base.DEC, { [0] = "require", "never", "any" }),
	SN = ProtoField.uint24("nfcsec.sn", "SN"),
	DataLen = ProtoField.uint24("nfcsec.datalen", "DataLen"),
	data = ProtoField.bytes("nfcsec.data", "Decrypted data"),
}
for name in ("NA NB QA QB CertA CertB ResA ResB SigA SigB SigTTP AuthEncData MacTagA MacTagB EncData Mac"):gmatch("%S+") do
	sec_fields[name] = ProtoField.bytes("nfcsec." .. name:lower(), name)
end
sec.fields = sec_fields
local malformed = ProtoExpert.new("nfcsec.malformed", "The payload does not fit its layout", expert.group.MALFORMED, expert.severity.ERROR)
sec.experts = { malformed }

-- A layout lists name:size. Size 0 is the rest, and a negative size leaves that many bytes.
local gcm = "SN:3 AuthEncData:0"
local layouts = {
	{ ACT_REQ = "QA:25 NA:12", ACT_RES = "QB:25 NB:12", VFY_REQ = "MacTagA:12", ENC = "SN:3 DataLen:3 EncData:-12 Mac:12" },
	{ ACT_REQ = "QA:33 NA:16", ACT_RES = "QB:33 NB:16", VFY_REQ = "MacTagA:12", ENC = gcm },
	{
		ACT_REQ = "TTP:1 NA:16 CertA:3", ACT_RES = "TTP:1 NB:16 NA:16 CertB:3 QB:33 SigB:64", ENC = gcm,
		VFY_REQ = "NA:16 NB:16 QA:33 SigA:64 MacTagA:12",
		with_ttp = "NA:16 NB:16 QA:33 ResA:4 ResB:4 SigTTP:64 SigA:64 MacTagA:12",
	},
	{ ACT_REQ = "NA:16", ACT_RES = "NB:16 NA:16 AuthEncData:102", VFY_REQ = "NA:16 NB:16 AuthEncData:102 MacTagA:12", ENC = gcm },
}
local vfy_req_without_ttp = 142 -- bytes in PID 03's VFY_REQ, with its SEP
local taep_layouts = { "NA:16 NB:16 CertA:3 CertB:3", "NA:16 NB:16 ResA:4 ResB:4 SigTTP:64" }

local function add_fields(tvb, tree, at, layout)
	if snapped(tvb) then return end
	for name, number in layout:gmatch("(%a+):(%S+)") do
		local size = tonumber(number)
		if size <= 0 then size = tvb:len() - at + size end
		-- The size of a Cert or Res is that of its header, which holds the length of the rest.
		local is_tlv = name:find("^Cert") or name:find("^Res")
		if is_tlv and at + size <= tvb:len() then size = size + tvb(at + 1, 2):uint() end
		if size < 0 or at + size > tvb:len() then return tree:add_proto_expert_info(malformed) end
		if size > 0 then tree:add(sec_fields[name], tvb(at, size)) end
		at = at + size
	end
	if at < tvb:len() then tree:add_proto_expert_info(malformed) end
end

local function add_decrypted(tvb, pinfo, root, tree)
	local known = decrypted[tvb:bytes():tohex(true)]
	if not known then return end
	local data = ByteArray.new(known.data):tvb("Decrypted data")
	tree:add(sec_fields.data, data())
	if known.stream then dissect_stream(data, pinfo, root, known.stream == "turn") end
end

function sec.dissector(tvb, pinfo, root)
	local tree = root:add(sec, tvb())
	if tvb:len() == 0 then return end
	local name = messages[bits(tvb(0, 1):uint(), 0, 4)] or "unknown"
	local at = 1
	local pid
	name_packet(pinfo, "NFC-SEC", name)
	tree:add(sec_fields.svc, tvb(0, 1))
	tree:add(sec_fields.msg, tvb(0, 1))
	if name == "ACT_REQ" and tvb:len() > 1 then
		tree:add(sec_fields.pid, tvb(1, 1))
		pid = tvb(1, 1):uint()
		at = 2
	end
	local known = layouts[recall(pinfo, "PID", pid)] or {} -- only ACT_REQ names it
	local layout = known[name]
	if name == "VFY_RES" then layout = "MacTagB:12" end
	if name == "VFY_REQ" and known.with_ttp and tvb:len() > vfy_req_without_ttp then layout = known.with_ttp end
	if name == "ERROR" and tvb:len() > 1 then
		tree:add(sec_fields.text, tvb(1), tvb(1):string())
	elseif layout then
		add_fields(tvb, tree, at, layout)
	end
	if name == "ENC" and not snapped(tvb) then add_decrypted(tvb, pinfo, root, tree) end
end

function taep.dissector(tvb, pinfo, root)
	if tvb:len() < 5 then return 0 end
	local code = tvb(0, 1):uint()
	if not taep_layouts[code] then return 0 end
	local tree = root:add(taep, tvb())
	name_packet(pinfo, "TAEP", code == 1 and "TAEP_REQ" or "TAEP_RES")
	tree:add(sec_fields.code, tvb(0, 1))
	tree:add(sec_fields.identifier, tvb(1, 1))
	add_fields(tvb, tree, 5, taep_layouts[code])
end
DissectorTable.get("udp.port"):add(5111, taep)
