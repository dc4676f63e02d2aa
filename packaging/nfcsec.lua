-- Wireshark dissector for the traces that "nfcsec --trace" writes: NFC-DEP, NFC-SEC and TAEP.
-- Copy it to Wireshark's plugin folder, or run: tshark -X lua_script:nfcsec.lua -r FILE

local reader = Proto("nfcsec_reader", "nfcsec reader command")
local link = Proto("nfcsec_link", "NFC-DEP activation")
local dep = Proto("nfcsec_dep", "NFC-DEP")
local sec = Proto("nfcsec_sec", "NFC-SEC")
local taep = Proto("nfcsec_taep", "TAEP")
local apdu = Proto("nfcsec_apdu", "nfcsec card APDU")

-- Lua 5.2 has no bit operators, and later ones no bit32.
local function bits(value, low, count) return math.floor(value / 2 ^ low) % math.floor(2 ^ count) end

local function name_packet(pinfo, protocol, info)
	pinfo.cols.protocol = protocol
	pinfo.cols.info = info
end

-- Reader commands and card APDUs are shown as they are.

for proto, label in pairs({ [reader] = "reader", [apdu] = "APDU" }) do
	local data = ProtoField.bytes("nfcsec_" .. label:lower() .. ".data", "Data")
	proto.fields = { data }
	function proto.dissector(tvb, pinfo, tree)
		name_packet(pinfo, label, tvb:len() .. " bytes")
		if tvb:len() > 0 then tree:add(proto, tvb()):add(data, tvb()) end
	end
end

-- NFC-DEP

local commands = {}
for code, name in pairs({ [0] = "ATR", [2] = "WUP", [4] = "PSL", [6] = "DEP", [8] = "DSL", [10] = "RLS" }) do
	commands[0xd400 + code], commands[0xd501 + code] = name .. "_REQ", name .. "_RES"
end
local kinds = {
	[0] = "information", "information, more", "protected", "protected, more", "ACK", "NACK", [8] = "ATN", [9] = "RTOX",
}
local rates = { [0] = "106", "212", "424" }
local d = {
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
dep.fields = d

local function dissect_dep(tvb, pinfo, root)
	local tree, size = root:add(dep, tvb()), tvb:len()
	if size < 2 then return end
	local name = commands[tvb(0, 2):uint()] or "unknown"
	tree:add(d.command, tvb(0, 2))
	local pp = name == "ATR_REQ" and 15 or name == "ATR_RES" and 16
	if pp and size > pp then
		tree:add(d.nfcid3, tvb(2, 10))
		tree:add(d.did, tvb(12, 1))
		if pp == 16 then tree:add(d.wt, tvb(15, 1)) end
		tree:add(d.secure, tvb(pp, 1))
		tree:add(d.lr, tvb(pp, 1))
		if size > pp + 1 then tree:add(d.general, tvb(pp + 1)) end
	elseif name == "PSL_REQ" and size > 3 then
		tree:add(d.rate, tvb(3, 1))
	elseif name:find("^DEP") and size > 2 then
		local pfb = tvb(2, 1)
		local start = 3 + bits(pfb:uint(), 2, 1)
		tree:add(d.kind, pfb)
		tree:add(d.pni, pfb)
		if start == 4 and size > 3 then tree:add(d.did, tvb(3, 1)) end
		if size > start then tree:add(d.data, tvb(start)) end
		name = name .. " " .. (kinds[bits(pfb:uint(), 4, 4)] or "unknown")
	end
	name_packet(pinfo, "NFC-DEP", name)
end
dep.dissector, link.dissector = dissect_dep, dissect_dep

-- NFC-SEC

local messages = { [0] = "ACT_REQ", "ACT_RES", "VFY_REQ", "VFY_RES", "ENC", [6] = "TMN", [15] = "ERROR" }
local s = {
	svc = ProtoField.uint8("nfcsec.svc", "SVC", base.DEC, { [0] = "SSE", "SCH" }, 0x30),
	msg = ProtoField.uint8("nfcsec.msg", "MSG", base.DEC, messages, 0x0f),
	pid = ProtoField.uint8("nfcsec.pid", "PID"),
	text = ProtoField.stringz("nfcsec.text", "Text"),
	code = ProtoField.uint8("nfcsec.taep_code", "Code", base.DEC, { "TAEP_REQ", "TAEP_RES" }),
	identifier = ProtoField.uint8("nfcsec.taep_identifier", "Identifier"),
	TTP = ProtoField.uint8("nfcsec.ttp", "TTP", base.DEC, { [0] = "require", "never", "any" }),
	SN = ProtoField.uint24("nfcsec.sn", "SN"),
	DataLen = ProtoField.uint24("nfcsec.datalen", "DataLen"),
}
for name in ("NA NB QA QB CertA CertB ResA ResB SigA SigB SigTTP AuthEncData MacTagA MacTagB EncData Mac"):gmatch("%S+") do
	s[name] = ProtoField.bytes("nfcsec." .. name:lower(), name)
end
sec.fields = s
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
local taep_layouts = { "NA:16 NB:16 CertA:3 CertB:3", "NA:16 NB:16 ResA:4 ResB:4 SigTTP:64" }

local function add_fields(tvb, tree, at, layout)
	for name, number in layout:gmatch("(%a+):(%S+)") do
		local size = tonumber(number)
		if size <= 0 then size = tvb:len() - at + size end
		-- The size of a Cert or Res is that of its header, which holds the length of the rest.
		if (name:find("^Cert") or name:find("^Res")) and at + size <= tvb:len() then size = size + tvb(at + 1, 2):uint() end
		if size < 0 or at + size > tvb:len() then return tree:add_proto_expert_info(malformed) end
		if size > 0 then tree:add(s[name], tvb(at, size)) end
		at = at + size
	end
	if at < tvb:len() then tree:add_proto_expert_info(malformed) end
end

-- Only ACT_REQ names the PID, so the first pass notes it for each packet.
local current_pid, pid_of
function sec.init() current_pid, pid_of = nil, {} end

function sec.dissector(tvb, pinfo, root)
	local tree = root:add(sec, tvb())
	if tvb:len() == 0 then return end
	local name, at = messages[bits(tvb(0, 1):uint(), 0, 4)] or "unknown", 1
	name_packet(pinfo, "NFC-SEC", name)
	tree:add(s.svc, tvb(0, 1))
	tree:add(s.msg, tvb(0, 1))
	if name == "ACT_REQ" and tvb:len() > 1 then
		tree:add(s.pid, tvb(1, 1))
		current_pid, at = tvb(1, 1):uint(), 2
	end
	if not pinfo.visited then pid_of[pinfo.number] = current_pid end
	local known = layouts[pid_of[pinfo.number]] or {}
	local layout = name == "VFY_RES" and "MacTagB:12" or known[name]
	if name == "VFY_REQ" and known.with_ttp and tvb:len() > 142 then layout = known.with_ttp end
	if name == "ERROR" and tvb:len() > 1 then
		tree:add(s.text, tvb(1), tvb(1):string())
	elseif layout then
		add_fields(tvb, tree, at, layout)
	end
end

function taep.dissector(tvb, pinfo, root)
	local code = tvb:len() >= 5 and tvb(0, 1):uint()
	if not taep_layouts[code] then return 0 end
	local tree = root:add(taep, tvb())
	name_packet(pinfo, "TAEP", code == 1 and "TAEP_REQ" or "TAEP_RES")
	tree:add(s.code, tvb(0, 1))
	tree:add(s.identifier, tvb(1, 1))
	add_fields(tvb, tree, 5, taep_layouts[code])
end
DissectorTable.get("udp.port"):add(5111, taep)
