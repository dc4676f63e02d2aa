package main

import "nfcsec/internal/reader/serial"

var serialFixes = []readerFix{
	{"serial_no_port", []error{serial.ErrNoPort}, perOS{
		"plug the adapter in and check its name: ls /dev/serial/by-id /dev/ttyUSB* /dev/ttyACM*",
		"plug the adapter in and check its name: ls /dev/cu.*",
		"plug the adapter in; Device Manager has its name, such as COM3, under Ports",
	}},
	{"serial_permission", []error{serial.ErrPermission}, perOS{
		"join the port's group, and log in again: sudo usermod -aG dialout $USER (on Arch, uucp)",
		"check the port's permissions with ls -l, and that no sandbox hides it",
		"check that no policy keeps this user from serial ports",
	}},
	{"serial_busy", []error{serial.ErrBusy}, perOS{
		"stop the other program, such as another nfcsec, a terminal, ModemManager or a login console on that port; fuser PORT names it",
		"stop the other program, such as another nfcsec or a terminal; lsof PORT names it",
		"stop the other program, such as another nfcsec or a terminal",
	}},
	{"serial_silent", []error{serial.ErrSilent}, perOS{
		"check the wiring (TX to RX, RX to TX, ground and power), and that the board's mode switches select HSU and not I2C or SPI\n" +
			"then cut its power for a moment, as it reads the switches only when it starts",
	}},
	{"serial_noise", []error{serial.ErrNoise}, perOS{
		"check that this port leads straight to a PN532, and that no login console or other program uses it\n" +
			"then check the ground wire, shorten the wires, and cut the board's power for a moment",
	}},
	{"serial_speed", []error{serial.ErrSpeed}, perOS{"cut the board's power for a moment, and pass --baud 115200"}},
	{"unplugged", []error{serial.ErrUnplugged}, perOS{
		"plug the adapter in again, and check that its port has the same name; a file resumes where it broke off",
	}},
}
